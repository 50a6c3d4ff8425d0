"""What every command does before and around its work."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from .._errors import InputError
from .._text import printable


def prepare_jax() -> None:
    """Turn on float64, and keep compiled programs between runs."""
    import jax
    import platformdirs

    jax.config.update("jax_enable_x64", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = platformdirs.user_cache_path("jaxprice")
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def tell(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), file=sys.stderr)


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, if that is a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done / total, total=1)


def check_targets(source: str | None, targets: dict[str, Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or would replace another file."""
    taken = {} if source is None else {"the input": Path("/dev/stdin" if source == "-" else source)}
    for flag, path in targets.items():
        if path is None:
            continue
        for owner, other in taken.items():
            both_exist = os.path.isfile(path) and os.path.isfile(other)
            same_name = os.path.realpath(path) == os.path.realpath(other)
            if same_name or (both_exist and path.samefile(other)):
                raise InputError(f"{flag} {path} would overwrite {owner}. Choose another name.")
        if os.path.isdir(path):
            raise InputError(f"{flag} {path} is a folder. Give a file's name.")
        if not os.path.isdir(path.parent):
            raise InputError(f"{flag}: there is no folder {path.parent}. Create it first.")
        if path.suffix.lower() in (".xlsx", ".xls", ".parquet", ".gz", ".json", ".pdf"):
            ending = ".html" if flag == "--report" else ".csv"
            raise InputError(f"{flag} cannot write {path.suffix}. End the name in {ending}.")
        taken[f"the {flag} file"] = path
