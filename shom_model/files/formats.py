"""`read`: open a file, tell its format from its contents, and pass it to that format's reader."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any

from shom_model.errors import DataError, OptionError
from shom_model.files.arrays import read_mat, read_npy, read_npz
from shom_model.files.decoding import cleaned, decode
from shom_model.files.delimited import read_delimited
from shom_model.files.spreadsheet import read_xlsx
from shom_model.files.svmlight import is_svmlight, read_svmlight
from shom_model.table import Table

_NPY = b"\x93NUMPY"
_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.decompress,
    rb"\xfd7zXZ\x00": lzma.decompress,
}
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded because it can run code",
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    rb"\x89HDF": "an HDF5 file",
    rb"PAR1\x15": "a Parquet file",
    rb"%PDF-": "a PDF document",
    rb"(?i)\s*<(\?xml|!doctype|html|table)": "an HTML or XML document",
    rb'\s*(\{\s*"|\[\s*[\[{])': "a JSON document",
}
_OPTIONS = {
    "a text table": {"header", "delimiter", "decimal", "encoding"},
    "an svmlight file": {"index_base", "width", "encoding"},
    "an xlsx workbook": {"header", "decimal", "select"},
    "an npy file": set(),
    "an npz file": {"select"},
    "a mat file": {"select"},
}


def read(
    path: str | os.PathLike[str],
    *,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    select: str | Sequence[str] | None = None,
    index_base: int | None = None,
    width: int | None = None,
) -> Table:
    """Read a text table or an xlsx, svmlight, npy, npz or mat file, plain or packed with gz, bz2 or xz.

    The options are needed only for an ambiguous file, and the error then names the one to give.

    Args:
        header: The line of the column names, counted from 1; 0 if there are none.
        delimiter: The character between cells; " " for any run of spaces and tabs.
        decimal: The decimal mark, "." or ",".
        encoding: The text encoding, such as "cp1251".
        select: The sheet of a workbook, or the array or arrays of an npz or mat file.
        index_base: The index of an svmlight file's first feature, 0 or 1.
        width: The number of features of an svmlight file.
    """
    options: dict[str, Any] = {
        "header": header,
        "delimiter": delimiter,
        "decimal": decimal,
        "encoding": encoding,
        "select": select,
        "index_base": index_base,
        "width": width,
    }
    options = {name: value for name, value in options.items() if value is not None}
    _check_values(options)
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read takes the path of a file, not a {type(path).__name__}.")
    file, source = Path(os.path.expanduser(path)), os.fspath(path)

    def accepted(kind: str) -> dict[str, Any]:
        if unused := sorted(options.keys() - _OPTIONS[kind]):
            raise OptionError(f"{source} is {kind}, which has no use for {' or '.join(unused)}.")
        return {name: value for name, value in options.items() if name != "encoding"}

    try:
        with file.open("rb", buffering=0) as stream:
            if file.is_file():  # a pipe can be neither mapped nor rewound
                if stream.read(len(_NPY)) == _NPY:
                    return read_npy(file, source, **accepted("an npy file"))
                stream.seek(0)
            content = _unpacked(stream.readall(), source)
    except OSError as error:
        raise DataError(f"Cannot open {source}: {error.strerror}.") from error

    if content.startswith(_NPY):
        return read_npy(io.BytesIO(content), source, **accepted("an npy file"))
    if content.startswith(b"PK\x03\x04"):
        if _is_workbook(content, source):
            return read_xlsx(content, source, **accepted("an xlsx workbook"))
        return read_npz(content, source, **accepted("an npz file"))
    # Version 4 mat files have no signature, and Octave writes text under the same extension.
    if re.match(rb"MATLAB \d\.\d MAT-file", content) or (
        ".mat" in map(str.lower, file.suffixes) and b"\0" in content[:4]
    ):
        return read_mat(content, source, **accepted("a mat file"))
    for signature, description in _REFUSED.items():
        if re.match(signature, content):
            raise DataError(f"{source} is {description}. Save the data as CSV, xlsx or npz.")

    decoded, notes = decode(content, source, encoding)
    del content
    text = cleaned(decoded, source)
    del decoded
    if options.keys() & {"index_base", "width"} or (delimiter is None and is_svmlight(text)):
        return read_svmlight(text, source, notes, **accepted("an svmlight file"))
    return read_delimited(text, source, notes, **accepted("a text table"))


def _check_values(options: dict[str, Any]) -> None:
    rules: dict[str, tuple[Callable[[Any], bool], str]] = {
        "header": (lambda value: isinstance(value, Integral) and int(value) >= 0, "a line number, or 0"),
        "delimiter": (
            lambda value: isinstance(value, str) and len(value) == 1 and value not in '"\r\n',
            "one character",
        ),
        "decimal": (lambda value: value in (".", ","), '"." or ","'),
        "encoding": (lambda value: isinstance(value, str), "the name of an encoding"),
        "select": (lambda value: isinstance(value, Sequence) and len(value) > 0, "a name or a list of names"),
        "index_base": (lambda value: value in (0, 1), "0 or 1"),
        "width": (lambda value: isinstance(value, Integral) and 0 < int(value) < 2**31, "a positive integer"),
    }
    for name, value in options.items():
        is_valid, expected = rules[name]
        if not is_valid(value):
            raise OptionError(f"{name} must be {expected}, not {value!r}.")


def _unpacked(content: bytes, source: str) -> bytes:
    for signature, decompress in _COMPRESSIONS.items():
        if re.match(signature, content):
            try:
                return decompress(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise DataError(f"{source} is damaged or cut short: {error}.") from error
    return content


def _is_workbook(content: bytes, source: str) -> bool:
    """Tell apart the two formats that are zip archives, and refuse any other archive."""
    try:
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise DataError(f"{source} is damaged or cut short: {error}.") from error
    if any(name.startswith("xl/") for name in names):
        return True
    if all(name.endswith(".npy") for name in names):
        return False
    raise DataError(
        f"{source} is a zip archive, but neither xlsx nor npz. Unpack it, or save the data as CSV or xlsx."
    )
