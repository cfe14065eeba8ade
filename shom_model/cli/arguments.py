"""The command line's grammar, and the library's messages in its terms."""

import argparse
import re
from typing import Any, NoReturn

from shom_model.errors import OptionError


def _constants(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text


def _delimiter(text: str) -> str:
    return {"\\t": "\t", "tab": "\t", "space": " "}.get(text, text)


READ_OPTIONS: dict[str, dict[str, Any]] = {
    "header": {"type": int, "metavar": "LINE", "help": "the line of the column names; 0 for none"},
    "delimiter": {"type": _delimiter, "metavar": "CHARACTER", "help": "between cells; or tab, or space"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark, . or ,"},
    "encoding": {"metavar": "NAME", "help": "such as cp1251"},
    "select": {
        "action": "append",
        "metavar": "NAME",
        "help": "a sheet, or an array; repeat for several arrays",
    },
    "index_base": {"type": int, "metavar": "0|1", "help": "the first index of an svmlight file"},
    "width": {"type": int, "metavar": "N", "help": "the number of features of an svmlight file"},
}
METHOD_OPTIONS: dict[str, dict[str, Any]] = {
    "constants": {
        "type": _constants,
        "metavar": "RULE",
        "help": "adaptive, certified, convex, or a number M",
    },
    "surrogate": {"metavar": "NAME", "help": "auto, taylor, residual, bounded or proximal"},
    "sampling": {"metavar": "NAME", "help": "cyclic, shuffle or uniform"},
    "batch_size": {"type": int, "metavar": "N", "help": "the terms renewed in a step"},
    "metric": {"metavar": "NAME", "help": "auto or identity"},
    "solver": {"metavar": "NAME", "help": "for the subproblems: ipopt, newton or admm"},
}
RUN_OPTIONS: dict[str, dict[str, Any]] = {
    "tol": {"type": float, "help": "the bound on the relative KKT residual"},
    "max_epochs": {"type": float, "metavar": "N", "help": "the limit on passes over the data"},
    "max_time": {"type": float, "metavar": "SECONDS", "help": "the limit on the time of each order"},
    "seed": {"type": int, "metavar": "N", "help": "the same seed gives the same result"},
    "checkpoint": {"metavar": "FILE", "help": "save the state here, and resume from it if it exists"},
    "progress": {"action": argparse.BooleanOptionalAction, "help": "by default, shown on a terminal"},
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise OptionError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _add_options(command: argparse.ArgumentParser, title: str, options: dict[str, dict[str, Any]]) -> None:
    group = command.add_argument_group(title)
    for name, details in options.items():
        group.add_argument(flag(name), **details)


def _add_problem(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("model", metavar="MODEL", help="a template's name (see shom templates), or a .py file")
    add("data", metavar="DATA", nargs="?", help="a text table, or an xlsx, svmlight, npy, npz or mat file")
    add("--target", metavar="COLUMN", help="the column to predict")
    add("--features", action="append", metavar="A,B", help="use only these columns as features")
    add("--exclude", action="append", metavar="A,B", help="do not use these columns as features")
    add("--weights", metavar="COLUMN", help="the weight of each row")
    add(
        "--baseline",
        action="append",
        default=[],
        metavar="COLUMN=LABEL",
        help="the label that the others are compared with; this also codes a column of numbers",
    )
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a setting of the model; repeatable")


def parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="shom", description="Fit a model to a data file, and show the method's derivation.")
    parser.add_argument("--version", action="store_true", help="show the version, and the IPOPT in use")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    solve = commands.add_parser(
        "solve", help="fit a model", epilog="Exit status: 0 converged, 1 not converged, 2 bad input."
    )
    _add_problem(solve)
    add = solve.add_argument
    add(
        "--order",
        type=int,
        nargs="+",
        action="extend",
        metavar="P",
        help="2 by default; several are compared",
    )
    add("--x0", metavar="START", help="numbers with commas between, or the .json file of an earlier result")
    add("--verify", action="store_true", help="prove that a strict local optimum is near the result")
    add("--json", action="store_true", help="print one JSON object in place of the summary")
    add("--output", metavar="FILE", help="save the result as .json, .csv, .npz or .txt")
    add("--plot", metavar="FILE", help="draw the model's own picture, or the convergence: .png, .pdf or .svg")
    add("--plot-convergence", metavar="FILE", help="draw the convergence, whatever the model")
    add(
        "--errors",
        choices=["auto", "least_squares", "likelihood", "sandwich", "none"],
        help="the kind of standard errors; by default the usual one for the model",
    )
    _add_options(solve, "the method", METHOD_OPTIONS | RUN_OPTIONS)

    derive = commands.add_parser("derive", help="show the derivation of the method for a model")
    _add_problem(derive)
    derive.add_argument("--order", type=int, metavar="P", help="2 by default")
    derive.add_argument("--output", metavar="FILE", help="save it as .tex, .md, .html or .txt")
    _add_options(derive, "the method", METHOD_OPTIONS)

    predict = commands.add_parser("predict", help="apply a saved result to new rows, and print a CSV")
    add = predict.add_argument
    add("result", metavar="RESULT", help="the .json file that shom solve saved")
    add("data", metavar="DATA", help="the new rows; they need no target")
    add("--model", metavar="FILE", help="the .py file of the result, if it does not come from a template")
    add("--json", action="store_true", help="print one JSON object in place of the CSV")
    add("--output", metavar="FILE", help="save the predictions as .csv or .json, in place of printing them")
    for command in (solve, derive, predict):
        add = command.add_argument
        add(
            "--missing",
            choices=["refuse", "drop"],
            default="refuse",
            help="what to do with rows that have gaps",
        )
        add("--traceback", action="store_true", help="show where an error arose")
        _add_options(command, "for an ambiguous data file", READ_OPTIONS)

    templates = commands.add_parser("templates", help="list the ready models, or describe one")
    templates.add_argument("template", metavar="TEMPLATE", nargs="?")
    new = commands.add_parser("new", help="copy a template to a new file")
    new.add_argument("template", metavar="TEMPLATE")
    new.add_argument("file", metavar="FILE")

    # Only a parser without subcommands can take DATA after an option, so the command's own does the work.
    if words and words[0] in commands.choices:
        return commands.choices[words[0]].parse_intermixed_args(
            words[1:], argparse.Namespace(command=words[0])
        )
    arguments = parser.parse_args(words)
    if not arguments.version:
        parser.error(f"give a command: {', '.join(commands.choices)}")
    return argparse.Namespace(command="version")


def given(arguments: argparse.Namespace, options: dict[str, Any]) -> dict[str, Any]:
    """Those of the options that are on the command line."""
    return {name: getattr(arguments, name) for name in options if getattr(arguments, name, None) is not None}


_NAMES = "|".join([*READ_OPTIONS, *METHOD_OPTIONS, *RUN_OPTIONS, "target", "order", "weights", "x0"])
# The first alternative passes over quoted text, which is the user's own.
_OPTION = re.compile(rf"(?<!\w)'[^']*'|`({_NAMES})`|(?<=[ (])({_NAMES})=(?:\['([^']*)'\]|(?=([\w'\"])?))")


def with_flags(message: str) -> str:
    """A message that names `max_epochs` or header=0, made to name --max-epochs and --header 0."""

    def spelled(match: re.Match[str]) -> str:
        value = f" {match[3]!r}" if match[3] else " " if match[4] else ""
        return flag(name) + value if (name := match[1] or match[2]) else match[0]

    return _OPTION.sub(spelled, message)
