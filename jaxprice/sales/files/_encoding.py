"""Bytes to text."""

import codecs
import re

from ..._errors import InputError
from .._questions import Question, either
from .._wording import listed, option, quoted

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 936, 949, 950)]
_SAMPLE_BYTES = 4_000_000
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_AS_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)
}
# What other code pages turn into when they are read as the Western one.
_NOT_WESTERN = re.compile(
    "[À-ÿ]{4}|(?<![A-Za-zÀ-ÿ])[À-ÿ]{3}(?![A-Za-z])|[a-zß-ÿ][À-ÖØ-ÞŠŒŽŸ]|[ðþýÐÞÝƒ†‡ˆ˜\ufffd]"
    "|[A-Za-zÀ-ÿ][¡-¬¯±³¶-¹»-¿‰‹›‚][A-Za-zÀ-ÿ]|[a-z][¹¿]|[£¥¯][a-zÀ-ÿ]"
)


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text of a file, and a note if its encoding had to be inferred."""
    encoding = encoding or marked_encoding(data)
    if encoding:
        return _decode_as(data, encoding), []
    data = data.removeprefix(codecs.BOM_UTF8)
    head = data[:4096]
    if 10 * len(re.findall(rb"[\x01-\x08\x0e-\x19]", head)) > len(head) / 4:
        raise InputError(
            "The file is not text, an xlsx workbook or Parquet. Save it as CSV or xlsx."
        )
    try:
        return data.decode(), []
    except UnicodeDecodeError as error:
        start = data.rfind(b"\n", 0, error.start) + 1
    cells = re.split(rb'[,;\t\r\n"]+', data[start : start + _SAMPLE_BYTES])
    samples = [cell[:200] for cell in dict.fromkeys(cells) if not cell.isascii()][:500]
    if _is_mostly_utf8(data[:_SAMPLE_BYTES]):
        text = data.decode(errors="surrogateescape").translate(_AS_WESTERN)
        return text, ["The file is UTF-8 with some stray bytes, which were read as cp1252."]
    page = _code_page(samples or [data[start : start + 200]])
    example = f", which gives {quoted(samples[0].decode(page, 'replace'))}" if samples else ""
    note = f"Read the text as {page}{example}. If that is wrong, give {option('encoding')}."
    return _decode_as(data, page), [note]


def marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of every digit and separator.
    even, odd = data[:4096:2], data[1:4096:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 10:
            return encoding
    return None


def _decode_as(data: bytes, encoding: str) -> str:
    try:
        text = data.decode(encoding)
        text.encode()  # Some codecs let lone surrogates through.
    except UnicodeError as error:
        raise InputError(
            f"The file is not valid {encoding} at byte {getattr(error, 'start', 0):,}. Give its "
            f"encoding with {option('encoding')}, or save it again as UTF-8."
        ) from None
    except (LookupError, ValueError):
        raise InputError(
            f"{quoted(encoding)} is not a text encoding. Give {option('encoding')} a name such "
            "as utf-8, utf-16 or cp1252."
        ) from None
    return text.removeprefix("\ufeff")


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode(errors="surrogateescape")
    stray = len(_ESCAPED_BYTE.findall(text))
    valid = len(text) - len(text.encode("ascii", "ignore")) - stray
    return valid > 3 * stray


def _code_page(samples: list[bytes]) -> str:
    """The code page of some cells.

    A few product names are too little for statistics to tell the Latin code pages apart, so text
    that reads well in the commonest of them is taken to be in it.
    """
    sample = b"\n".join(samples)
    if not _NOT_WESTERN.search(sample.decode("cp1252", "replace")):
        return "cp1252"
    import charset_normalizer

    matches = list(charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES))
    if matches and matches[0].coherence > 0:
        best, others = matches[0], matches[1:]
        if all(o.chaos > best.chaos + 0.05 or o.coherence < best.coherence - 0.1 for o in others):
            return best.encoding
    pages = list(dict.fromkeys([*(match.encoding for match in matches), "cp1252", "cp1250"]))[:5]
    readings = listed((f"{page}: {samples[0].decode(page, 'replace')}" for page in pages), "or")
    raise Question(
        f"The file is not UTF-8, and its code page is unclear. One cell could be {readings}. "
        f"Give the right encoding with {option('encoding')}, or save the file as UTF-8.",
        either("encoding", pages),
    )
