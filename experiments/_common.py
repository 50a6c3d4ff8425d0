"""The options that every experiment takes."""

import argparse
from pathlib import Path


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="small sizes: a check, not a result")
    options.add_argument("--output", type=Path, default=Path("results"), help="folder for figures")
    options.add_argument("--data", type=Path, help="folder of real sales files")
    return options


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=130, bbox_inches="tight")
    print(f"wrote {folder / name}.png")


def print_table(header, rows):
    """Print a Markdown table."""
    print("\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
