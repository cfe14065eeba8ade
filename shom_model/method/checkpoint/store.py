"""A run's state on disk. docs/large.md lists the entries, which no later version may drop or redefine.

Only the entries `method.*` follow the code: they are the attributes that each part of the loop names in its
`saved`. A version that cannot use them goes on from the best point.
"""

import importlib.metadata
import json
import os
import time
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from shom_model.errors import DataError, OptionError
from shom_model.method.checkpoint.archive import partial_path, read_archive, write_archive
from shom_model.method.checkpoint.identity import description, same_signature, signature
from shom_model.method.planning.plan import Plan
from shom_model.method.result import Record
from shom_model.method.state import State
from shom_model.symbolic.evaluation.numeric import Floats

FORMAT = 1
Parts = Mapping[str, Any]
"""The parts of a run by name. Each lists in `saved` the attributes to store."""
_TIME_SHARE = 0.1
"""The most of a run's time that goes into saving it."""
_PROGRESS = ("first", "best", "iterations", "evaluations", "value_passes", "history")
"""The attributes of the state that are stored under their own names, for every version to read."""
_DAMAGED = "is damaged, or is no checkpoint"


def _setting(plan: Plan) -> str:
    """All that the meaning of the entries `method.*` depends on, besides the run's description."""
    firsts = [int(block.rows[0]) for part in plan.sums for block in part.sampler.blocks or ()]
    is_in_memory = all(part.instance.terms.is_in_memory for part in plan.sums)
    own = importlib.metadata.version("shom-model")
    blocks = f"{'random' if is_in_memory else 'contiguous'} blocks {len(firsts)}:{sum(firsts)}"
    return f"shom-model {own}, NumPy {np.__version__}, SymPy {sp.__version__}, {blocks}"


def _fits(stored: np.ndarray | None, fresh: Any, grows: bool = False) -> bool:
    """Whether a stored value can stand in for that of a new run, which may be an empty list of rows."""
    fresh = np.asarray(fresh)
    if stored is None or stored.ndim != fresh.ndim or stored.dtype.kind not in "biuf":
        return False
    return stored.shape == fresh.shape or ((grows or not fresh.size) and stored.shape[1:] == fresh.shape[1:])


def _value(stored: np.ndarray) -> Any:
    # A NumPy float overflows to inf where Python's would raise.
    return stored[()] if stored.ndim or stored.dtype.kind == "f" else stored.item()


class Checkpoint:
    def __init__(self, plan: Plan, x0: Floats) -> None:
        self.name = os.fspath(plan.options.checkpoint or "")
        self.path = Path(self.name).resolve()
        is_other = self.path.exists() and not self.path.is_file()
        if is_other or not self.path.parent.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise OptionError(
                f"`checkpoint` must name a file in a folder that can be written to, not {self.name!r}."
            )
        self.stored = self._read() if self.path.exists() else {}
        self.run, self.signature = description(plan, x0), signature(plan.instance, x0)
        self.setting = _setting(plan)
        if self.stored:
            self._refuse_another_run(x0)
        self.starts: list[Floats] = [self.stored["first"]] if self.stored else []
        """Where the stored run began, which set its scales and its metric."""
        self.next_save = 0.0

    def _refusal(self, cause: str) -> DataError:
        return DataError(
            f"The checkpoint {self.name} {cause}. It was left untouched: give another path, or delete it."
        )

    def _read(self) -> dict[str, np.ndarray]:
        try:
            stored = read_archive(self.path)
        except OSError as error:
            raise self._refusal(f"cannot be read ({error.strerror})") from None
        except ValueError:
            raise self._refusal(_DAMAGED) from None
        if not _fits(stored.get("format"), FORMAT):
            raise self._refusal(_DAMAGED)
        if stored["format"] != FORMAT:
            raise self._refusal(f"has format {stored['format']}, which needs a newer shom-model")
        return stored

    def _refuse_another_run(self, x0: Floats) -> None:
        try:
            run, formulas = json.loads(str(self.stored["run"])), self.stored["signature"].astype(float)
            problem, options = (
                {name: run[part][name] for name, value in self.run[part].items() if run[part][name] != value}
                for part in ("problem", "options")
            )
        except (KeyError, TypeError, ValueError):
            raise self._refusal(_DAMAGED) from None
        if problem or not same_signature(formulas, self.signature):
            raise self._refusal(
                f"belongs to another problem or start: it differs in the {', '.join(problem) or 'formulas'}"
            )
        if options.get("surrogate") == "taylor" and self.run["options"]["surrogate"] == "auto":
            del options["surrogate"]  # the default of earlier versions
        if options:
            used = ", ".join(f"{name}={value!r}" for name, value in options.items())
            raise self._refusal(f"belongs to a run with other options: {used}")
        if not _fits(self.stored.get("first"), x0):
            raise self._refusal(_DAMAGED)

    @staticmethod
    def _places(parts: Parts) -> dict[str, tuple[Any, str]]:
        """The part and the attribute behind each entry `method.*`."""
        return {
            f"method.{name}.{attribute}": (part, attribute)
            for name, part in parts.items()
            for attribute in part.saved
        }

    def restore(self, parts: Parts) -> None:
        """Put the stored run into the parts of one that has just begun."""
        stored, self.stored = self.stored, {}
        if not stored:
            return
        state: State = parts["state"]
        if not all(_fits(stored.get(name), getattr(state, name), name == "history") for name in _PROGRESS):
            raise self._refusal(_DAMAGED)
        places = self._places(parts)
        is_exact = str(stored.get("method")) == self.setting and all(
            _fits(stored.get(entry), getattr(*place)) for entry, place in places.items()
        )
        places = (places if is_exact else {}) | {name: (state, name) for name in _PROGRESS}
        for entry, (part, attribute) in places.items():
            setattr(part, attribute, _value(stored[entry]))
        state.earlier_seconds = float(max((Record(*row).seconds for row in state.history), default=0))
        partial_path(self.path).unlink(missing_ok=True)
        if not is_exact:
            warnings.warn(
                f"The checkpoint {self.name} was written by other versions or for data stored otherwise, so "
                "the run goes on from its best point, with other iterates.",
                stacklevel=2,
            )
            state.restart_at(state.best)
            state.current_value()

    def save(self, parts: Parts, now: bool) -> None:
        """Unless `now`, only as often as its share of the time allows."""
        began = time.perf_counter()
        if not now and began < self.next_save:
            return
        entries = {"format": FORMAT, "run": json.dumps(self.run), "signature": self.signature}
        entries |= {name: getattr(parts["state"], name) for name in _PROGRESS} | {"method": self.setting}
        entries |= {entry: getattr(*place) for entry, place in self._places(parts).items()}
        try:
            write_archive(self.path, entries)
        except OSError as error:
            failure = f"The checkpoint {self.name} could not be saved ({error.strerror})."
            if not self.next_save:
                raise OptionError(f"{failure} Give another path as `checkpoint`.") from None
            # Hours of work should not end with a full disk.
            warnings.warn(f"{failure} The run goes on, and the last one saved is intact.", stacklevel=2)
        self.next_save = began + (time.perf_counter() - began) / _TIME_SHARE
