"""What every command does before and around its work."""

import contextlib
import glob
import os
import re
import stat
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._text import printable

_UNREADABLE = r"Error reading persistent compilation cache entry for '(.+?)'"


def prepare_jax() -> Path | None:
    """Turn on float64, and keep compiled programs between runs. Gives their folder, if any."""
    import jax
    import platformdirs

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    place = os.environ.get("JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("jaxprice"))
    if place and "://" not in place:
        folder = _usable_cache(Path(place))
        jax.config.update("jax_compilation_cache_dir", folder and str(folder))
        if folder is not None:
            _drop_damaged_entries(folder)
        return folder
    return None


def _usable_cache(folder: Path) -> Path | None:
    """The folder, unless others could put a program in it, which this process would then run."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve()
        exposed = next(filter(_open_to_others, (folder, *folder.parents)), None)
        if os.name == "posix" and folder.stat().st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            exposed = folder
    except OSError:
        return None
    if exposed is not None:
        tell(
            [
                f"Compiled programs are not kept, as other users can write to {exposed}. Set "
                "JAX_COMPILATION_CACHE_DIR to a folder that is yours alone."
            ]
        )
    return folder if exposed is None and os.access(folder, os.W_OK) else None


def _open_to_others(folder: Path) -> bool:
    """Whether another user could replace what is in it. In a sticky folder, like /tmp, none can."""
    if os.name != "posix":
        return False
    status = folder.stat()
    writable = status.st_mode & stat.S_IWOTH and not status.st_mode & stat.S_ISVTX
    return bool(writable) or status.st_uid not in (0, os.geteuid())


def _drop_damaged_entries(folder: Path) -> None:
    """JAX never overwrites an entry, so one that a killed run cut short must be removed."""

    def on_warning(message: Warning | str, *details: Any, **more: Any) -> None:
        # The warning names the function, but not which of its entries it was.
        if found := re.match(_UNREADABLE, str(message)):
            for entry in folder.glob(f"{glob.escape(found[1])}-*"):
                with contextlib.suppress(OSError):
                    entry.unlink()
        else:
            show(message, *details, **more)

    show, warnings.showwarning = warnings.showwarning, on_warning
    warnings.filterwarnings("always", _UNREADABLE)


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


def check_targets(
    source: str | None, targets: dict[str, Path | None], ending: str = ".csv"
) -> None:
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
            own = ".html" if flag == "--report" else ending
            raise InputError(f"{flag} cannot write {path.suffix}. End the name in {own}.")
        taken[f"the {flag} file"] = path
