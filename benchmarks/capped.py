"""Logistic regression on a mapped file, sorted by label, under a memory cap smaller than the file.

    python benchmarks/capped.py --times 8

The cap is Linux's RLIMIT_DATA, which counts what a process allocates but not a file that it maps read-only.
It is set to what the process holds after a small solve, with its libraries loaded, plus `--spare`.
"""

import argparse
import json
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import sympy as sp

import shom_model as shom

MIB, COLUMNS, ROWS_AT_ONCE, RIDGE = 2**20, 50, 8192, 1e-3


def write_data(folder: Path, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Two overlapping clouds, one after the other."""
    generator = np.random.default_rng(0)
    shift = 0.1 * generator.normal(size=COLUMNS)
    with (folder / "features").open("wb") as features, (folder / "labels").open("wb") as labels:
        for start in range(0, count, ROWS_AT_ONCE):
            signs = np.where(np.arange(start, min(start + ROWS_AT_ONCE, count)) < count // 2, -1.0, 1.0)
            (generator.uniform(-1, 1, (len(signs), COLUMNS)) + np.outer(signs, shift)).tofile(features)
            signs.tofile(labels)
    return (
        np.memmap(folder / "features", float, "r", shape=(count, COLUMNS)),
        np.memmap(folder / "labels", float, "r"),
    )


def gradient_norm(features: np.ndarray, labels: np.ndarray, x: np.ndarray) -> float:
    """In plain NumPy, as a check on the answer."""
    total = np.zeros(COLUMNS)
    for start in range(0, len(labels), ROWS_AT_ONCE):
        a, b = features[start : start + ROWS_AT_ONCE], labels[start : start + ROWS_AT_ONCE]
        total -= (b / (1 + np.exp(b * (a @ x)))) @ a
    return float(np.linalg.norm(total / len(labels) + RIDGE * x))


def can_load(features: np.ndarray) -> bool:
    try:
        np.empty(features.shape)
    except MemoryError:
        return False
    return True


def held_bytes() -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith("VmData:"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--times", type=float, default=8, help="the size of the file, in caps")
    parser.add_argument("--spare", type=int, default=64, metavar="MIB", help="the memory left for the run")
    parser.add_argument("--solver", default="ipopt", choices=("ipopt", "newton"))
    parser.add_argument("--folder", help="where to write the data; by default the temporary folder")
    arguments = parser.parse_args()
    solver = arguments.solver
    x, a, b = shom.vector("x", COLUMNS), shom.vector("a", COLUMNS), sp.Symbol("b")
    data = {a: np.random.default_rng(1).normal(size=(2000, COLUMNS)), b: np.ones(2000)}
    small = shom.Problem(sp.log(1 + sp.exp(-b * a.dot(x))), x, data, penalty=RIDGE / 2 * x.dot(x))
    # BLAS allocates its buffers on first use, and a run whose cap leaves no room for them can hang.
    shom.solve(small, solver=solver)
    cap = held_bytes() + arguments.spare * MIB
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        features, labels = write_data(Path(folder), int(arguments.times * cap / (8 * COLUMNS)))
        began = time.process_time()
        result = shom.solve(small.replace(data={a: features, b: labels}), solver=solver)
        report = {
            "rows": len(labels),
            "file MiB": features.nbytes // MIB,
            "cap MiB": cap // MIB,
            "status": result.status,
            "epochs": round(result.epochs, 2),
            "CPU seconds": round(time.process_time() - began, 1),
            "gradient norm": gradient_norm(features, labels, result.x),
            "a copy would fit": can_load(features),
        }
    print(json.dumps(report, indent=2))


if __name__ == "__main__":
    main()
