"""A run's state on disk: a NumPy .npz archive of plain arrays, replaced atomically.

`format` holds the version and `identity` a hash of the problem and of the options that shape the iterates.
Every other entry is `part.attribute`, for the attributes that each part lists in its `saved`.
"""

import hashlib
import os
import tempfile
import time
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from shom_model.errors import DataError, OptionError
from shom_model.method.plan import Plan
from shom_model.symbolic.numeric import Floats

FORMAT = 1


def _fingerprints(plan: Plan, x0: Floats) -> Iterator[Any]:
    """Numbers that two different runs do not share: the problem is known by its values at fixed points."""
    instance, options = plan.instance, plan.options
    yield from (
        x0,
        instance.lower,
        instance.upper,
        instance.row_lower,
        instance.row_upper,
        instance.terms.count,
    )
    yield from (options.order, options.seed, plan.sampler.batch_size, instance.sign, plan.given)
    yield None if plan.fixed_metric is None else plan.fixed_metric.entries
    yield from (options.sampling, options.surrogate, options.constants_rule, options.solver_name)
    for values in (*instance.parameters.values(), instance.terms.shares):
        yield values
    for values in instance.data.values():
        step = max(1, (1 << 20) // values.shape[1])
        parts = [values.data, values.indices, values.indptr] if hasattr(values, "indptr") else None
        yield from parts or (values[start : start + step] for start in range(0, values.shape[0], step))


def _identity(plan: Plan, x0: Floats) -> str:
    digest = hashlib.sha256()
    for item in _fingerprints(plan, x0):
        digest.update(
            repr(item).encode()
            if item is None or isinstance(item, str)
            else np.ascontiguousarray(item, dtype="<f8").data
        )
    return digest.hexdigest()


def _signature(plan: Plan, x0: Floats) -> Floats:
    """The formulas, by their values at a few points: unlike their text, these outlast a new SymPy."""
    instance, generator = plan.instance, np.random.RandomState(0)
    values = []
    for spread in (1e-3, 0.1, 1.0):
        x = np.clip(
            x0 + spread * (np.abs(x0) + 1) * generator.random_sample(len(x0)), instance.lower, instance.upper
        )
        values += [instance.value(x), *instance.constraints.at(x).values]
    return np.array(values)


class Checkpoint:
    def __init__(self, plan: Plan, x0: Floats) -> None:
        self.path = Path(plan.options.checkpoint or "")
        if self.path.is_dir() or not os.access(self.path.parent, os.W_OK):
            raise OptionError(
                f"`checkpoint` must name a file in a folder that can be written to, not {self.path}."
            )
        self.header = {"format": FORMAT, "identity": _identity(plan, x0), "signature": _signature(plan, x0)}
        self.stored = self._read() if self.path.exists() else None
        self.next_save = 0.0

    def _refusal(self, cause: str) -> DataError:
        return DataError(
            f"The checkpoint {self.path} {cause}. It was left untouched: give another path, or delete it."
        )

    def _read(self) -> dict[str, Any]:
        try:
            with self.path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                stored = {name: archive[name] for name in archive.files}
            version, identity, signature = int(stored["format"]), str(stored["identity"]), stored["signature"]
        except (OSError, ValueError, KeyError, EOFError, TypeError, RuntimeError, zipfile.BadZipFile):
            raise self._refusal("is damaged, or is no checkpoint") from None
        if version != FORMAT:
            raise self._refusal(f"has format {version}, which needs a newer shom-model")
        wanted = self.header["signature"]
        same = identity == self.header["identity"] and np.shape(signature) == np.shape(wanted)
        if not same or not np.allclose(signature, wanted, rtol=1e-11, atol=0, equal_nan=True):
            raise self._refusal("belongs to another problem, another start or other options")
        return stored

    def restore(self, parts: Mapping[str, Any]) -> bool:
        if self.stored is None:
            return False
        for name, part in parts.items():
            for attribute in part.saved:
                value = self.stored.get(f"{name}.{attribute}")
                if value is None:
                    raise self._refusal("is damaged")
                setattr(part, attribute, value if value.ndim else value.item())
        self.stored = None
        return True

    def save(self, parts: Mapping[str, Any], now: bool) -> None:
        """Unless `now`, only as often as keeps saving under a tenth of the run's time."""
        began = time.perf_counter()
        if not now and began < self.next_save:
            return
        entries = {f"{name}.{key}": getattr(part, key) for name, part in parts.items() for key in part.saved}
        handle, partial = tempfile.mkstemp(
            dir=self.path.parent, prefix=f"{self.path.name}.", suffix=".partial"
        )
        try:
            with os.fdopen(handle, "wb") as file:
                np.savez(file, **self.header, **entries)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, self.path)
        finally:
            Path(partial).unlink(missing_ok=True)
        self.next_save = began + 10 * (time.perf_counter() - began)
