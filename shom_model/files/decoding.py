"""Any text to UTF-8: the one place that knows of encodings and line ends."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from shom_model.errors import DataError, OptionError

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ADVICE = 'Save the file as UTF-8, or give its encoding, such as encoding="cp1251" or "gbk".'


def decode(content: bytes, source: str, encoding: str | None) -> tuple[str | bytes, list[str]]:
    """The text, or the bytes if they are UTF-8 already, and a note if the encoding had to be assumed."""
    encoding = encoding or _wide_encoding(content)
    if encoding is None:
        if _is_utf8(content):
            return content, []
        if b"\0" in content:
            _refuse_binary(content.decode("latin-1"), source)
        note = "The file is not UTF-8; its accents were read as Windows-1252 (see encoding=)."
        return _western(content, source), [note]
    try:
        return content.decode(encoding), []
    except LookupError:
        raise OptionError(f"{encoding!r} is not a text encoding. Try one such as 'cp1252'.") from None
    except UnicodeDecodeError as error:
        before = content[: error.start].decode(encoding, "replace")
        raise DataError(f"{source}, {_end_of(before)}: this is not {encoding} text. {_ADVICE}") from None


def cleaned(text: str | bytes, source: str) -> bytes:
    """UTF-8, with "\\n" for every line end. It may be a copy, so free the file's own bytes first."""
    text = text.encode(errors="replace") if isinstance(text, str) else text
    # Files joined end to end have a mark in the middle, and DOS programs end theirs with Ctrl-Z.
    if b"\xef" in text:
        text = text.replace(codecs.BOM_UTF8, b"")
    text = text.rstrip(b"\x1a\0")
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if b"\0" in text:
        _refuse_binary(text.decode(), source)
    return text


def lines_of(text: bytes) -> Iterator[str]:
    """The lines of UTF-8 with their ends, one at a time."""
    return map(bytes.decode, io.BytesIO(text))


def _is_utf8(content: bytes) -> bool:
    """Checked in pieces, since building the whole text would cost more than the check."""
    decoder, piece = codecs.getincrementaldecoder("utf-8")(), 1 << 16
    try:
        for start in () if content.isascii() else range(0, len(content), piece):
            decoder.decode(content[start : start + piece], final=start + piece >= len(content))
    except UnicodeDecodeError:
        return False
    return True


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    even, odd = content[0:4096:2], content[1:4096:2]
    for zeros, other, encoding in [(odd, even, "utf-16-le"), (even, odd, "utf-16-be")]:
        if 2 * zeros.count(0) > len(zeros) > 20 * other.count(0):
            return encoding
    return None


def _western(content: bytes, source: str) -> str:
    """Decode what is not UTF-8 as Windows-1252, unless the result is implausible as Western text."""
    if _has_only_lone_accents(content):
        with suppress(UnicodeDecodeError):
            return content.decode("cp1252")
    for run in re.finditer(rb"[\x80-\xff]+", content):
        strays = re.search("[\udc80-\udcff]", run[0].decode("utf-8", "surrogateescape"))
        if strays and (len(run[0]) > 2 or "\ufffd" in run[0].decode("cp1252", "replace")):
            start = max(content.rfind(b"\n", 0, run.start()), 0)
            if not content[start : run.start()].lstrip().startswith(b"#"):
                place = _end_of(content[: run.start()].decode("latin-1"))
                raise DataError(f"{source}, {place}: the text is neither UTF-8 nor Windows-1252. {_ADVICE}")
    accents = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return content.decode("utf-8", "surrogateescape").translate(accents)


def _has_only_lone_accents(content: bytes) -> bool:
    """Whether no three bytes in a row are beyond ASCII, and no two are UTF-8: a quick test for most files."""
    places = np.flatnonzero(np.frombuffer(content, np.int8) < 0)
    if (places[2:] - places[:-2] == 2).any():
        return False
    pairs = {content[place : place + 2] for place in places[:-1][np.diff(places) == 1].tolist()}
    return not any(pair.decode("utf-8", "ignore") for pair in pairs)


def _refuse_binary(text: str, source: str) -> None:
    # A NUL that pads a word is harmless. Any other could hide digits, or mean that this is not text.
    if found := re.search(r'(?<![^\W\d]|\0)\0|\0(?![\0\s,;|"]|$)', text):
        raise DataError(
            f"{source}, {_end_of(text[: found.start()])}: found a zero byte, so the file is damaged or is "
            "not text. The formats are text tables, svmlight, xlsx, npy, npz and mat."
        )


def _end_of(text: str) -> str:
    lines = re.split(r"\r\n|\r|\n", text)
    return f"line {len(lines)}, character {len(lines[-1]) + 1}"
