"""A file's bytes, wherever they come from, in a form that can be read more than once."""

import contextlib
import io
import os
import stat
import sys
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from ..._errors import InputError
from ..._text import printable
from .. import _limits

PIECE_BYTES = 1 << 22


@dataclass
class Content:
    """A file's bytes, or the path at which they lie.

    Attributes:
        is_text: Whether they were given as text, and so are UTF-8.
        workbook: The parser's result, which is slow to come by and is kept for a further reading.
    """

    data: bytes | str
    is_text: bool = False
    workbook: Any = None

    def open(self) -> IO[bytes]:
        return io.BytesIO(self.data) if isinstance(self.data, bytes) else _open(self.data)

    def whole(self) -> bytes:
        if isinstance(self.data, bytes):
            return self.data
        with self.open() as stream:
            _limits.require_size(os.fstat(stream.fileno()).st_size)
            return read_all(stream, "bytes")


def rereadable(source: Any) -> Any:
    """A path or a stream as `Content`. Anything else stays as it is."""
    if isinstance(source, str | os.PathLike):
        path = os.fsdecode(source)
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("Nothing is piped to standard input. Pipe a file in, or name one.")
            return _kept(getattr(sys.stdin, "buffer", sys.stdin))
        with _open(path) as stream:
            is_file = stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
            return Content(os.path.expanduser(path)) if is_file else _kept(stream)
    return _kept(source) if hasattr(source, "read") and not hasattr(source, "iloc") else source


def _open(path: str) -> IO[bytes]:
    try:
        return open(os.path.expanduser(path), "rb")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot read {printable(path[:300])}: {cause}. Give the path of a file."
        ) from None


def _kept(stream: Any) -> Content:
    """A stream's bytes in memory, or in a temporary file if they are many."""
    content, held, size = Content(b"", isinstance(stream, io.TextIOBase)), [], 0
    with reporting_damage("text stream" if content.is_text else "stream"):
        pieces = within_limits(stream, "bytes")
        for piece in pieces:
            held.append(piece)
            if (size := size + len(piece)) > _limits.HELD_BYTES:
                break
        else:
            content.data = b"".join(held)
            return content
        handle, content.data = tempfile.mkstemp(prefix="jaxprice-")
        remove = weakref.finalize(content, os.remove, content.data)
        try:
            with open(handle, "wb") as file:
                file.writelines(held)
                held.clear()
                file.writelines(pieces)
        except BaseException:
            remove()
            raise
    return content


def within_limits(stream: Any, what: str) -> Iterator[bytes]:
    """A stream in pieces, so that an endless one is refused at a limit."""
    size = rows = unbroken = 0
    while piece := stream.read(PIECE_BYTES):
        piece = piece.encode() if isinstance(piece, str) else piece
        breaks = piece.count(b"\n") or piece.count(b"\r")
        size, rows, unbroken = (
            size + len(piece),
            rows + breaks,
            0 if breaks else unbroken + len(piece),
        )
        _limits.require_at_most(size, _limits.BYTES, what)
        _limits.require_at_most(rows - _limits.TITLE_ROWS - 1, _limits.ROWS, "rows")
        _limits.require_at_most(unbroken, _limits.HELD_BYTES, "bytes in one row")
        yield piece


def read_all(stream: IO[bytes] | io.BufferedIOBase, what: str) -> bytes:
    pieces, size = [], 0
    while piece := stream.read(PIECE_BYTES):
        pieces.append(piece)
        size += len(piece)
        _limits.require_size(size, what)
    return b"".join(pieces)


@contextlib.contextmanager
def reporting_damage(kind: str) -> Iterator[None]:
    """Turn whatever a parser raises on a damaged file into the library's own error."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = printable(str(error).partition("\n")[0][:120])
        raise InputError(
            f"The {kind} is damaged or incomplete ({cause}). Save or copy it again."
        ) from error
