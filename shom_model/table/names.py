"""The names of a table's columns, and the way from a name to its place in the stored arrays."""

import copy
import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence

from shom_model.errors import DataError

Place = tuple[str, int | None]
"""The key of a stored array, and a column of it if it is a matrix, or an indicator if it is coded."""
Run = tuple[str, range | None]
"""A whole vector, or neighbouring places of one array."""
Levels = Callable[[str], Sequence[str] | None]
"""Gives the labels of a coded vector, the baseline first, and None for any other array."""


class Directory:
    """A matrix "x" has the columns x1, x2, …; a coded vector "g" also answers to g[label].

    `widths` gives the number of columns of each matrix, and None for a vector.
    """

    def __init__(self, widths: Mapping[str, int | None], source: str) -> None:
        self.widths, self.source = widths, source
        self.levels: Levels = _not_coded
        self._matrices = {key: width for key, width in widths.items() if width is not None}
        self._vectors: dict[str, list[str]] = {}
        for key in (key for key in widths if key not in self._matrices):
            self._vectors.setdefault(folded(key), []).append(key)
            if sum(self.name(*place) == key for place in self._columns_called(key)) > 1:
                raise DataError(f"Two columns of {source} are called {key!r}. Rename one.")

    def with_levels(self, levels: Levels) -> "Directory":
        directory = copy.copy(self)
        directory.levels = levels
        return directory

    def name(self, key: str, index: int | None) -> str:
        if index is None:
            return key
        if key in self._matrices:
            return f"{_prefix(key)}{index + 1}"
        return f"{key}[{(self.levels(key) or ())[index + 1]}]"

    def names(self, runs: Iterable[Run]) -> tuple[str, ...]:
        return tuple(self.name(key, index) for key, span in runs for index in span or [None])

    def _columns_called(self, name: str) -> list[Place]:
        # A sparse matrix may have millions of columns, so their names are parsed, not stored.
        wanted = folded(name)
        places: list[Place] = [(key, None) for key in self._vectors.get(wanted, ())]
        if numbered := re.fullmatch(r"(.*?)([1-9][0-9]{0,17})", wanted):
            index = int(numbered[2]) - 1
            for key, width in self._matrices.items():
                if folded(_prefix(key)) == numbered[1] and index < width:
                    places.append((key, index))
        return [place for place in places if self.name(*place) == name.strip()] or places

    def matches(self, name: str) -> list[Place]:
        places = self._columns_called(name)
        for bracket in re.finditer(r"\[", name) if not places and name.endswith("]") else ():
            label = name[bracket.end() : -1]
            for key, _ in self._columns_called(name[: bracket.start()]):
                if label in (labels := (self.levels(key) or ())[1:]):
                    places.append((key, labels.index(label)))
        return places

    def locate(self, name: str) -> Place:
        if not isinstance(name, str):
            raise DataError(f"Columns go by name, not by {name!r}. The columns are {self.listing()}.")
        places = self.matches(name)
        if len(places) == 1:
            return places[0]
        if places:
            spellings = " or ".join(repr(self.name(*place)) for place in places)
            raise DataError(f"In {self.source}, {name!r} could be {spellings}. Spell it exactly.")
        nearest = difflib.get_close_matches(folded(name), self._vectors, n=1)
        hint = f" Did you mean {self._vectors[nearest[0]][0]!r}?" if nearest else ""
        raise DataError(f"There is no column {name!r} in {self.source}, only {self.listing()}.{hint}")

    def listing(self) -> str:
        parts = [
            " … ".join(dict.fromkeys(repr(self.name(key, index)) for index in (span[0], span[-1])))
            if span
            else repr(key)
            for key, span in self.runs_without(())
        ]
        return ", ".join(parts if len(parts) <= 30 else [*parts[:25], "…", *parts[-3:]])

    def runs(self, names: Iterable[str], exclude: Iterable[str]) -> list[Run]:
        excluded = set(map(self.locate, exclude))
        runs: list[Run] = []
        for key, index in map(self.locate, names):
            if (key, index) in excluded:
                continue
            span = runs[-1][1] if runs and runs[-1][0] == key else None
            if span and span.stop == index:
                runs[-1] = (key, range(span.start, span.stop + 1))
            else:
                runs.append((key, None if index is None else range(index, index + 1)))
        return runs

    def runs_without(self, names: Iterable[str], *, coded: bool = False) -> list[Run]:
        """All the other columns; with `coded`, a coded vector gives its indicators."""
        excluded = set(map(self.locate, names))
        runs: list[Run] = []
        for key, width in self.widths.items():
            if (key, None) in excluded:
                continue
            if coded and (levels := self.levels(key)) is not None:
                width = len(levels) - 1
            if width is None:
                runs.append((key, None))
                continue
            start = 0
            left_out = sorted(index for other, index in excluded if other == key and index is not None)
            for stop in [*left_out, width]:
                runs += [(key, range(start, stop))] if stop > start else []
                start = stop + 1
        return runs


def _not_coded(key: str) -> None:
    return None


def folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _prefix(key: str) -> str:
    return f"{key}_" if key[-1:].isdigit() else key
