"""Model files: finding and loading one, and calling its functions with the settings that they name."""

import difflib
import inspect
import math
import re
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fractions import Fraction
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

import numpy as np

from shom_model import templates
from shom_model.errors import ModelError, OptionError, ShomError
from shom_model.method.solve import steps
from shom_model.problem.problem import Problem
from shom_model.table import Table

_FUNCTIONS = {"build": 1, "start": 1, "report": 2, "run": 2, "plot": 3, "example": 0}
"""What a model file may define, and how many arguments of each come before the settings."""
_COMMON_NAMES = {"names": 1, "defaults": 1, "predict": 2, "log_likelihood": 2}
"""A file may have helpers of these names, so they count only with (table) or (table, report) first."""
_FUNCTIONS |= _COMMON_NAMES
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_WANTED = {bool: "true or false", int: "a whole number", float: "a finite number"}


def template_files() -> dict[str, Path]:
    files = sorted(Path(inspect.getfile(templates)).parent.glob("[a-z]*.py"))
    return {file.stem: file for file in files}


def template_file(name: str) -> Path:
    files = template_files()
    if file := files.get(name.lower().replace("-", "_")):
        return file
    close = [known for known in files if name.lower().startswith(known)] or difflib.get_close_matches(
        name, files
    )
    hint = f" Did you mean {close[0]}?" if close else ""
    raise OptionError(f"There is no template {name!r}, only {', '.join(files)}.{hint}")


def _guessed(text: str) -> Any:
    word = text.strip().lower()
    if word in ("true", "false", "none"):
        return _TRUTHS.get(word)
    for convert in (int, float, lambda word: float(Fraction(word))):
        try:
            return convert(word)
        except (ValueError, ArithmeticError):
            pass
    return text


def _converted(name: str, text: str, parameter: inspect.Parameter) -> Any:
    """The text as the type of the parameter's annotation or, failing that, as what it looks like."""
    annotation = inspect.formatannotation(parameter.annotation).strip("'")
    kinds = set(re.split(r"\s*\|\s*", re.sub(r"^Optional\[(.*)\]$", r"\1 | None", annotation)))
    if parameter.annotation is parameter.empty and parameter.default is not None:
        # A default of 0 does not mean that 0.5 is wrong.
        kinds = {"float" if type(parameter.default) is int else type(parameter.default).__name__}
    kind = next((kind for kind in (str, bool, int, float) if kinds - {"None"} == {kind.__name__}), None)
    value: Any = text if kind is str else _guessed(text)
    if kind is None or kind is str or (value is None and "None" in kinds):
        return value
    if kind is bool and (truth := _TRUTHS.get(text.strip().lower(), value)) in (True, False):
        return bool(truth)
    is_number = type(value) in (int, float) and abs(value) <= sys.float_info.max
    if is_number and (kind is float or (kind is int and value == math.floor(value))):
        return int(value) if kind is int else value
    raise OptionError(f"The setting {name} must be {_WANTED[kind]}, not {text!r}.")


class _Loader(SourceFileLoader):
    def get_code(self, fullname: str) -> types.CodeType:
        # Cached bytecode would litter the user's folder, and miss an edit made within the same second.
        return self.source_to_code(self.get_data(self.path), self.path)


class Model:
    """A template or the user's own file, with the settings from the command line."""

    def __init__(self, name: str) -> None:
        is_file = name.lower().endswith(".py")
        self.name = name
        if not is_file and Path(name).is_file() and name not in template_files():
            raise OptionError(f"{name} is no template or .py file. The model comes first, and then the data.")
        self.path = Path(name).expanduser() if is_file else template_file(name)
        self._is_own = is_file
        self._module = self._load()
        self.settings: dict[str, Any] = {}
        if not self.has("build"):
            raise ModelError(f"{name} must define build(table), which returns a shom.Problem. See shom new.")
        self.options = getattr(self._module, "OPTIONS", {})
        known = list(inspect.signature(steps).parameters)[2:]
        if not isinstance(self.options, Mapping) or set(self.options) - set(known):
            raise ModelError(f"OPTIONS in {name} must be a dict with keys among {', '.join(known)}.")

    def _load(self) -> types.ModuleType:
        if not self.path.is_file():
            raise ModelError(f"There is no model file {self.name}. Make one with shom new.")
        # A name of our own, since the file may be called logistic.py or numpy.py.
        loader = _Loader("shom_model_file", str(self.path.absolute()))
        module = sys.modules[loader.name] = types.ModuleType(loader.name)
        module.__file__ = loader.path
        if self._is_own:
            sys.path.append(str(self.path.absolute().parent))  # for the modules beside it
        with self._blamed():
            loader.exec_module(module)
        return module

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        """Turn whatever the user's own code raises into one line, with its place in their file."""
        try:
            yield
        except (Exception, SystemExit) as error:
            if not self._is_own:
                raise
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.path.absolute())]
            cause = str(error) if isinstance(error, ShomError) else f"{type(error).__name__}: {error}"
            raise ModelError(f"{self.name}{f', line {lines[-1]}' if lines else ''}: {cause}") from error

    def has(self, function: str) -> bool:
        # A name that the file only imports, such as sympy's `plot`, is not meant for us.
        found = getattr(self._module, function, None)
        origin = getattr(found, "__module__", None) or ""
        is_meant = (
            function == "build" or origin == self._module.__name__ or origin.startswith(templates.__name__)
        )
        if not (callable(found) and is_meant):
            return False
        count = _COMMON_NAMES.get(function, 0)
        return (
            not count or [p.name for p in self._parameters(function)[:count]] == ["table", "report"][:count]
        )

    def _parameters(self, function: str) -> list[inspect.Parameter]:
        return list(inspect.signature(getattr(self._module, function)).parameters.values())

    def _setting_parameters(self, function: str) -> dict[str, inspect.Parameter]:
        """By name; "**" is the one that takes all other settings."""
        parameters = self._parameters(function)
        leading = [p for p in parameters[: _FUNCTIONS[function]] if p.kind <= p.POSITIONAL_OR_KEYWORD]
        return {
            "**" if p.kind is p.VAR_KEYWORD else p.name: p
            for p in parameters[len(leading) :]
            if p.kind is not p.VAR_POSITIONAL and (function, p.name) != ("plot", "statistics")
        }

    @property
    def plots_the_fit(self) -> bool:
        """Whether its `plot` asks for the statistics, which are no setting."""
        return self.has("plot") and any(p.name == "statistics" for p in self._parameters("plot"))

    @property
    def known_settings(self) -> dict[str, inspect.Parameter]:
        known: dict[str, inspect.Parameter] = {}
        for function in filter(self.has, _FUNCTIONS):
            known |= {name: p for name, p in self._setting_parameters(function).items() if name not in known}
        return known

    def set(self, assignments: list[str], **shared: Any) -> None:
        """Take NAME=VALUE texts, and those of the command's own options that the model asks for by name."""
        known = self.known_settings
        for assignment in assignments:
            name, equals, text = assignment.partition("=")
            name = name.strip()
            if not equals or not name:
                raise OptionError(f"--set takes NAME=VALUE, without spaces around the =; not {assignment!r}.")
            if name in self.settings or (name in known and shared.get(name) is not None):
                raise OptionError(f"The setting {name} is given twice.")
            if name not in known and "**" not in known:
                raise OptionError(
                    f"{self.name} has no setting {name!r}. It has {', '.join(known) or 'none'}."
                )
            self.settings[name] = _converted(name, text, known.get(name) or known["**"])
        self.settings |= {
            name: value for name, value in shared.items() if name in known and value is not None
        }

    def settings_in_force(self, table: Table | None) -> dict[str, Any]:
        """Those given, and the defaults of all others. `defaults` in the file says what None stands for."""
        known = self.known_settings.items()
        values = {name: p.default for name, p in known if p.default is not p.empty} | self.settings
        meanings = self.call("defaults", table) if self.has("defaults") else {}
        return {name: meanings.get(name) if value is None else value for name, value in values.items()}

    def call(self, function: str, *arguments: Any, **more: Any) -> Any:
        wanted = self._setting_parameters(function)
        settings = {name: value for name, value in self.settings.items() if name in wanted or "**" in wanted}
        for name, parameter in wanted.items():
            if name != "**" and parameter.default is parameter.empty and name not in settings:
                raise OptionError(f"{self.name} needs --set {name}=VALUE.")
        with self._blamed():
            taken = len(self._parameters(function)) - len(wanted) - len(more)
            return getattr(self._module, function)(*arguments[:taken], **settings | more)

    @property
    def takes_data(self) -> bool:
        return any(
            p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in self._parameters("build")[:1]
        )

    def problem(self, table: Table | None) -> Problem:
        problem = self.call("build", table)
        if not isinstance(problem, Problem):
            raise ModelError(
                f"build in {self.name} must return a shom.Problem, not {type(problem).__name__}."
            )
        return problem

    def example(self, target: str | None) -> Table:
        """A table to stand in for data: the model's own, or three features and a target of 0 and 1."""
        if self.has("example"):
            return self.call("example")
        features = np.random.default_rng(0).normal(size=(20, 3))
        columns = {"x": features, target or "y": np.arange(20) % 2}
        return Table(columns, target=target or "y", source="the stand-in for DATA")
