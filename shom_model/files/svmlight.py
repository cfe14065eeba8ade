"""The svmlight (LIBSVM) format, through scikit-learn: a label, then index:value pairs."""

import io
import re
from bisect import bisect_left
from collections.abc import Callable
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse

from shom_model.errors import DataError
from shom_model.files.decoding import lines_of
from shom_model.table import Table

_PAIR = re.compile(r"(qid|-?\d+):[^:,;]*|\d+:-?\d+,\d+")
_LABEL = re.compile(r"[-+−]?[\d.][\d.eE+-]*(,[-+]?[\d.]+)*")
_TIME = re.compile(r"\d{1,2}:[0-5]\d([.,]\d+)?")


def is_svmlight(text: bytes) -> bool:
    lines = (line.partition("#")[0].split()[:20] for line in lines_of(text))
    sample = list(islice(filter(None, lines), 200))
    pairs = [[word for word in words if _PAIR.fullmatch(word)] for words in sample]
    regular = [len(found) >= len(words) - 1 for found, words in zip(pairs, sample, strict=True)]
    if not any(pairs) or 2 * sum(regular) < len(sample) or _are_times([found for found in pairs if found]):
        return False
    opening = sample[0][0]
    return max(map(len, pairs)) > 2 or (
        regular[0] and bool(_LABEL.fullmatch(opening) or _PAIR.fullmatch(opening))
    )


def _are_times(pairs: list[list[str]]) -> bool:
    """Whether what looks like index:value is a table's columns of times, such as 09:15."""
    words = [word for found in pairs for word in found]
    if not all(map(_TIME.fullmatch, words)):
        return False
    indices = {tuple(int(word.partition(":")[0]) for word in found) for found in pairs}
    is_dense = len(indices) == 1 and min(indices)[0] <= 1  # every row has the first features
    is_padded = any(re.search(r"\b0\d", word.replace(".", "").replace(",", "")) for word in words)
    return is_padded or (len(set(map(len, indices))) == 1 and not is_dense)


def read_svmlight(
    text: bytes, source: str, notes: list[str], *, index_base: int | None = None, width: int | None = None
) -> Table:
    from sklearn.datasets import load_svmlight_file

    if not text.isascii():
        text = text.replace("\u00a0".encode(), b" ").replace("−".encode(), b"-")
    multilabel = re.search(rb"^[ \t]*[^\s:#,]+,", text, re.MULTILINE) is not None
    has_queries = b"qid:" in text and re.search(rb"^[^#\n]*qid:", text, re.MULTILINE) is not None

    def load(part: bytes) -> Any:
        features, labels, *queries = load_svmlight_file(
            io.BytesIO(part), zero_based=True, multilabel=multilabel, query_id=has_queries
        )
        flat_labels = [label for group in labels for label in group] if multilabel else labels
        if not (np.isfinite(features.data).all() and np.isfinite(flat_labels).all()):
            raise ValueError("it is not finite")
        if queries and len(queries[0]) != len(labels):
            raise ValueError("other lines have a qid")
        if index_base == 1 and (features.indices == 0).any():
            raise ValueError("index_base=1 allows no index 0")
        return features, labels, queries

    try:
        features, labels, queries = load(text)
    except (ValueError, OverflowError):
        raise _located(text, source, load) from None

    if np.diff(features.indptr).max(initial=0) < 2 and index_base is None and width is None:
        notes.append("Read as svmlight, though no line has two entries. For a table, give its delimiter=.")
    if index_base is None:
        index_base = 0 if (features.indices == 0).any() else 1
    if index_base == 0:
        notes.append("Indices start at 0, so index 0 is the column x1.")
    needed = int(features.indices.max(initial=-1)) + 1 - index_base
    if width is not None and width < needed:
        line = _line_of_row(
            text, int(np.searchsorted(features.indptr, features.indices.argmax(), "right")) - 1
        )
        raise DataError(
            f"{source}, line {line}: index {features.indices.max()} needs width={needed}, not {width}."
        )
    shape = (features.shape[0], width or max(needed, 0))
    # Several of scikit-learn's solvers take only 32-bit indices.
    index_type = np.int32 if features.nnz < 2**31 else np.int64
    indices, starts = (
        (features.indices - int(index_base)).astype(index_type),
        features.indptr.astype(index_type),
    )
    matrix = sparse.csr_array((features.data, indices, starts), shape=shape)

    columns = _indicators(labels) if multilabel else {"y": labels}
    if multilabel:
        notes.append(f"The file is multi-label: each label has a column of 0 and 1 ({', '.join(columns)}).")
    if queries:
        columns["qid"] = queries[0]
        notes.append("The column 'qid' is not a feature.")
    target = None if multilabel else "y"
    return Table({**columns, "x": matrix}, target=target, aside=columns, source=source, notes=notes)


def _indicators(labels: list[tuple[float, ...]]) -> dict[str, np.ndarray]:
    rows: dict[float, list[int]] = {}
    for row, group in enumerate(labels):
        for label in group:
            rows.setdefault(label, []).append(row)
    return {f"y{label:.15g}": np.isin(np.arange(len(labels)), rows[label]) for label in sorted(rows)}


def _line_of_row(text: bytes, row: int) -> int:
    numbers = (number for number, line in enumerate(lines_of(text), 1) if line.partition("#")[0].strip())
    return next(islice(numbers, row, None))


def _located(text: bytes, source: str, load: Callable[[bytes], Any]) -> DataError:
    """scikit-learn does not say where it failed, so find the line, and then the word, by halving."""

    def failure(part: str) -> str:
        try:
            load(part.encode())
        except (ValueError, OverflowError) as error:
            return str(error)
        return ""

    lines = list(lines_of(text))
    low, high = 0, len(lines)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if failure("".join(lines[low:middle])) else (middle, high)
    words = re.findall(r"\S+", lines[low].partition("#")[0], re.ASCII)
    column = bisect_left(
        range(len(words) - 1), True, key=lambda last: bool(failure(" ".join(words[: last + 1])))
    )
    cause = failure(" ".join(words[: column + 1]))
    if "sorted" in cause:
        cause = "indices must rise along a line, without repeats"
    elif not cause.startswith(("it is", "other lines", "index_base")):
        cause = "expected a number as the label" if column == 0 else "expected index:value, such as 3:0.5"
    return DataError(
        f"{source}, line {low + 1}, column {column + 1}: {words[column]!r} is not valid svmlight: {cause}."
    )
