"""Time and memory of `shom.read` against `pandas.read_csv`, on a table with text columns and gaps.

    python benchmarks/reading.py [MEGABYTES [REPEATS]]

Each reading runs in a fresh process, after the imports. Time is the processor's, the best of the repeats.
Memory is the growth of the process's peak (Linux). pandas is told the layout; `read` finds it out.
"""

import csv
import json
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd

# For each: what pandas needs to read it, and what else to write it.
WAYS = {
    "commas": ({}, {}),
    "quoted text": ({}, {"quoting": csv.QUOTE_NONNUMERIC}),
    "semicolons, decimal commas, Windows-1252, CRLF": (
        {"sep": ";", "decimal": ",", "encoding": "cp1252"},
        {"lineterminator": "\r\n"},
    ),
    "tabs, UTF-16": ({"sep": "\t", "encoding": "utf-16"}, {}),
    "a column of identifiers too": ({}, {}),
}


def table(rows):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(rows, 10)).round(6), columns=list("abcdefghij"))
    frame.insert(2, "group", generator.choice(["control", "low dose", "high dose"], rows))
    frame.insert(5, "site", generator.choice(["Zürich", "Lyon", "Graz", "Porto"], rows))
    for name in ("a", "site", "j"):
        frame[name] = frame[name].mask(generator.random(rows) < 0.02)
    return frame


def write(path, name, size):
    """The rows repeat, since writing them all would take far longer than reading them."""
    layout, writing = WAYS[name]
    header, *rows = table(20_000).to_csv(index=False, **layout | writing).splitlines(keepends=True)
    rows *= round(size * 1e6 / sum(map(len, rows)))
    if "identifiers" in name:
        header, rows = f"id,{header}", [f"case {k},{row}" for k, row in enumerate(rows)]
    path.write_bytes("".join([header, *rows]).encode(layout.get("encoding", "utf-8")))


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measure(reader, path, options):
    read = (
        import_module("shom_model").read if reader == "shom" else partial(pd.read_csv, **json.loads(options))
    )
    before, began = megabytes("VmRSS"), time.process_time()
    data = read(path)
    seconds, memory = time.process_time() - began, megabytes("VmHWM") - before
    total = data.complete("j")["j"].sum() if reader == "shom" else data["j"].dropna().to_numpy().sum()
    print(json.dumps([seconds, memory, total]))


def main(size=100, repeats=2):
    print("| file | MB | read: s | pandas: s | ratio | read: MB | pandas: MB | ratio |\n" + "|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (layout, _) in WAYS.items():
            write(path, name, size)
            commands = [
                [sys.executable, __file__, who, path, json.dumps(layout)] for who in ("shom", "pandas")
            ]
            runs = [
                [json.loads(subprocess.check_output(command)) for command in commands]
                for _ in range(int(repeats))
            ]
            ours, theirs = np.min(runs, axis=0)
            assert np.isclose(ours[2], theirs[2], rtol=1e-12)
            cells = [
                f"{ours[k]:.{d}f} | {theirs[k]:.{d}f} | {ours[k] / theirs[k]:.1f}"
                for k, d in ((0, 2), (1, 0))
            ]
            print(f"| {name} | {path.stat().st_size / 1e6:.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    measure(*sys.argv[1:]) if len(sys.argv) == 4 else main(*map(float, sys.argv[1:]))
