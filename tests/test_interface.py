"""The public surface, which released programs rely on: `interface.txt` may only grow."""

import dataclasses
import inspect
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import shom_model as shom
from shom_model import templates
from shom_model.method.multistart import LocalSolution
from shom_model.method.result import Record, Status

PINNED = Path(__file__).with_name("interface.txt")
TEMPLATE_HOOKS = ("build", "start", "report", "run", "plot", "example", "names", "defaults", "predict")
TEMPLATE_HOOKS += ("log_likelihood",)


def call(name, function):
    arguments = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return re.sub(r"<function (\w+) .*?>", r"\1", f"{name}{inspect.Signature(arguments)}")


def described(name, item):
    if not inspect.isclass(item):
        yield call(name, item)
    elif issubclass(item, Exception):
        yield f"{name} < {', '.join(base.__name__ for base in item.__bases__)}"
    else:
        is_record = dataclasses.is_dataclass(item)  # made by the package, so its constructor is not public
        yield name if is_record else call(name, item)
        members = dict.fromkeys(f.name for f in dataclasses.fields(item)) if is_record else {}
        for key, value in sorted((members | vars(item)).items()):
            if not key.startswith(("_", "set_")):
                yield call(f"{name}.{key}", value) if inspect.isfunction(value) else f"{name}.{key}"


def surface():
    for name in shom.__all__:
        yield from described(name, getattr(shom, name))
    for name in shom.plot.__all__:
        yield from described(f"plot.{name}", getattr(shom.plot, name))
    for name in ("ShomICA", "ShomLogisticRegression"):
        yield from described(f"estimators.{name}", getattr(shom.estimators, name))
    for name in sorted(module.name for module in pkgutil.iter_modules(templates.__path__)):
        found = vars(import_module(f"shom_model.templates.{name}"))
        yield from (call(f"templates.{name}.{hook}", found[hook]) for hook in TEMPLATE_HOOKS if hook in found)
    yield call("files.parse_formula", shom.files.parse_formula)
    yield call("files.evaluate_formula", shom.files.evaluate_formula)
    yield call("cli.main", import_module("shom_model.cli").main)
    yield f"status: {', '.join(Status)}"
    yield f"history: {', '.join(Record._fields)}"
    yield f"multistart: {', '.join(LocalSolution._fields)}"


def test_public_names_and_signatures_are_as_pinned():
    assert list(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_importing_the_package_loads_no_heavy_library_but_sympy_and_scipy():
    heavy = {"pyomo", "cyipopt", "pandas", "sklearn", "matplotlib", "dask"}
    subprocess.run(
        [sys.executable, "-c", f"import sys, shom_model; assert not {heavy} & set(sys.modules)"], check=True
    )
