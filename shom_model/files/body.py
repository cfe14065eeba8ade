"""The rows of a text table. pandas converts them in bulk; only untidy stretches are read row by row."""

import csv
import io
import re
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from shom_model.errors import DataError
from shom_model.files.cells import COMMON_GAPS, Column
from shom_model.files.layout import Row, Shape

_IS_ALPHANUMERIC = np.array([bytes([code]).isalnum() for code in range(256)])
_OPENS_NO_DATA = np.isin(np.arange(256), list(b"#%`\n"))
_STRETCH = 1 << 17
"""The bytes checked at once. Few, since one comment sends its whole stretch down the slow way."""


def rows_of(lines: Iterable[str], delimiter: str, source: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not blank, with their cells trimmed."""
    ended = False

    def prepared() -> Iterator[str]:
        nonlocal ended
        for line in lines:
            line = line.replace("\0", "")
            if line == '""\n':  # A missing value in a file of one column, not a blank line.
                line = "NA\n"
            if line.startswith("#") and line.count('"') % 2:  # A quote in a comment opens nothing.
                line = line.replace('"', "'")
            yield " ".join(line.split()) + "\n" if delimiter == " " else line
        ended = True

    reader = csv.reader(prepared(), delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if ended:
                raise csv.Error
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error:
        raise DataError(
            f"{source}, line {line}: a quote is never closed, or a cell is far too long."
        ) from None


class Body:
    """The text from line `start` on, as a stream of rows that all have the same number of cells.

    pandas pads a short row without a word, and does not count lines, so it gets only rows checked here.
    """

    def __init__(self, text: bytes, start: int, delimiter: str, shape: Shape, source: str) -> None:
        self.text, self.delimiter, self.shape, self.source = text, delimiter, shape, source
        self.separator = delimiter if delimiter.isascii() else "\t"  # pandas takes only one byte
        self.position, self.line = 0, 1
        self.comments: list[int] = []
        self._lines: list[np.ndarray] = [np.zeros(0, int)]
        self._blank_or_comment = re.compile(
            b'\n[%b" \t\f\v\xc2\xa0]*+[#%%`\n]' % re.escape(delimiter.encode())
        )
        # Skipping spaces costs pandas a fifth more time, and matters only before a quote.
        self._skips_spaces = b' "' in text[:_STRETCH]
        lines = self._next_lines()
        while self.line < start and next(lines, None):
            pass

    def columns(self, decimal: str | None) -> tuple[list[Column], np.ndarray]:
        """The columns, and the line of each row. With `decimal`, pandas converts the numeric columns."""
        import pandas

        numeric = set(self.shape.numeric if decimal else [])
        indices = range(self.shape.width)
        # Before 3.1, pandas' quickest conversion can miss the nearest double.
        version = tuple(map(int, re.findall(r"\d+", pandas.__version__)[:2]))
        try:
            with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
                frame = pandas.read_csv(
                    self,
                    sep=self.separator,
                    decimal=decimal or ".",
                    names=indices,
                    index_col=False,
                    dtype=dict.fromkeys(set(indices) - numeric, object),
                    na_values=dict.fromkeys(numeric, COMMON_GAPS),
                    keep_default_na=False,
                    skipinitialspace=self._skips_spaces,
                    skip_blank_lines=False,
                    engine="c",
                    **({} if version >= (3, 1) else {"float_precision": "round_trip"}),
                )
        except pandas.errors.ParserError:
            frame = None
        lines = np.concatenate(self._lines)
        if frame is None or len(frame) != len(lines):
            raise DataError(f"{self.source} has quotes that do not pair up, before line {self.line}.")
        return [Column.of(values.to_numpy(), index not in numeric) for index, values in frame.items()], lines

    def read(self, _size: int = -1) -> bytes:
        """The next stretch of rows, for pandas; nothing at the end."""
        stretch = b""
        while not stretch and self.position < len(self.text):
            stop = self.text.find(b"\n", self.position + _STRETCH) + 1 or len(self.text)
            stretch = self._if_tidy(stop) or self._rewritten(stop)
        return stretch

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.read, b"")

    def _if_tidy(self, stop: int) -> bytes | None:
        """The text up to `stop` as it is, if each line is one row with the right number of delimiters."""
        # Each line stands between two line ends.
        stretch = self.text[self.position - 1 : stop] if self.position else b"\n" + self.text[:stop]
        stretch += b"" if stretch.endswith(b"\n") else b"\n"
        if self.delimiter == " ":
            stretch = "\n".join([" ".join(line.split()) for line in stretch.decode().split("\n")]).encode()
        if self.separator != self.delimiter or b"\0" in stretch:
            return None
        codes = np.frombuffer(stretch, np.uint8)
        ends, is_separator = np.flatnonzero(codes == ord("\n")), codes == ord(self.separator)
        # The first two bytes clear most lines, and spare the search.
        openings = codes.take(np.add.outer([1, 2], ends[:-1]), mode="clip")
        is_plain = _IS_ALPHANUMERIC[openings].any(axis=0) & ~_OPENS_NO_DATA[openings[0]]
        if not is_plain.all() and self._blank_or_comment.search(stretch):
            return None
        if b'"' in stretch:
            quotes = np.flatnonzero(codes == ord('"'))
            is_outside = np.repeat(
                np.arange(len(quotes) + 1) & 1 == 0, np.diff(quotes, prepend=0, append=len(codes))
            )
            is_padded = self.delimiter != " " and (codes[quotes[::2] - 1] == ord(" ")).any()
            if not is_outside[ends].all() or (is_padded and not self._skips_spaces):
                return None
            is_separator &= is_outside
        # Sums of bytes are quick, but wrap around at 256. The total makes up for that.
        count, expected = len(ends) - 1, self.shape.width - 1
        sums = np.add.reduceat(is_separator.view(np.uint8), ends[:-1], dtype=np.uint8)
        if (sums != expected % 256).any() or np.count_nonzero(is_separator) != count * expected:
            return None
        self._lines.append(np.arange(self.line, self.line + count))
        self.position, self.line = stop, self.line + count
        return stretch[1:]

    def _rewritten(self, stop: int) -> bytes:
        """The rows up to `stop`, without blank lines and comments. A row that does not fit is refused."""
        text, lines, width = io.StringIO(), [], self.shape.width
        writer = csv.writer(text, delimiter=self.separator, lineterminator="\n", quoting=csv.QUOTE_ALL)
        for row in rows_of(self._next_lines(), self.delimiter, self.source, self.line):
            if self.shape.admits(row, self.source):
                writer.writerow([*row.cells, *[""] * width][:width])
                lines.append(row.line)
            else:
                self.comments.append(row.line)
            if self.position >= stop:
                break
        self._lines.append(np.array(lines, dtype=int))
        return text.getvalue().encode()

    def _next_lines(self) -> Iterator[str]:
        while self.position < len(self.text):
            start, self.position = self.position, self.text.find(b"\n", self.position) + 1 or len(self.text)
            self.line += 1
            yield self.text[start : self.position].decode()
