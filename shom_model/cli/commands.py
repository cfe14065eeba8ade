"""What each command does, and how a failure ends."""

import ast
import io
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from shom_model.cli import record
from shom_model.cli.arguments import METHOD_OPTIONS, READ_OPTIONS, RUN_OPTIONS, given, parse, with_flags
from shom_model.cli.models import Model, template_file, template_files
from shom_model.cli.solving import Job, Outcome, Solver, gentle_interrupt
from shom_model.cli.summary import aligned, printable, summary
from shom_model.cli.writing import OutputFile
from shom_model.errors import OptionError, ShomError
from shom_model.files import read
from shom_model.problem.taylor import checked_order
from shom_model.table import Table

SUCCESS, NOT_CONVERGED, BAD_INPUT = 0, 1, 2


def _say(message: object, *_: Any) -> None:
    print(f"shom: {printable(with_flags(str(message)))}", file=sys.stderr)


def _columns(table: Table, lists: list[str] | None) -> list[str]:
    """Names with commas between, unless the whole is a name."""
    return [name for text in lists or [] for name in ([text] if text in table else text.split(","))]


def _inputs(arguments: Namespace, model: Model) -> tuple[Table | None, np.ndarray | None]:
    """The table as the flags narrow it, and the weights."""
    if arguments.data is not None:
        options = given(arguments, READ_OPTIONS)
        if len(options.get("select", ())) == 1:
            options["select"] = options["select"][0]
        table = read(arguments.data, **options)
    elif not model.takes_data:
        return None, None
    elif arguments.command == "derive":
        table = model.example(arguments.target)
        _say("Without DATA, the sizes and numbers are those of a small made-up table.")
    else:
        raise OptionError(f"Give a data file after {model.name}.")
    for note in table.notes:
        _say(note)
    weights = [] if arguments.weights is None else [arguments.weights]
    table = table.choose(
        target=arguments.target,
        features=_columns(table, arguments.features) or None,
        exclude=_columns(table, arguments.exclude) + weights,
    )
    return table, table.numbers(weights[0]) if weights else None


def _model(arguments: Namespace) -> Model:
    model = Model(arguments.model)
    model.set(arguments.set, target=arguments.target, seed=getattr(arguments, "seed", None))
    return model


def _start(text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        return record.stored_point(Path(text).expanduser())


def _picture(job: Job, outcomes: list[Outcome], extension: str) -> bytes:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    if job.model.has("plot"):
        job.model.call("plot", job.table, record.leading(outcomes).report, figure)
    else:
        from shom_model.plot import convergence

        convergence(
            {f"order {outcome.order}": outcome.results[0] for outcome in outcomes}, ax=figure.subplots()
        )
    content = io.BytesIO()
    figure.savefig(content, format=extension[1:], dpi=120)
    return content.getvalue()


def _solve(arguments: Namespace, out: TextIO) -> int:
    model = _model(arguments)
    in_use = [model.path, arguments.data]
    if arguments.checkpoint is not None:
        arguments.checkpoint = os.path.expanduser(arguments.checkpoint)
    output, plot = (
        None if name is None else OutputFile(flag, name, extensions, [*in_use, arguments.checkpoint])
        for flag, name, extensions in (
            ("--output", arguments.output, (".json", ".csv", ".npz", ".txt")),
            ("--plot", arguments.plot, (".png", ".pdf", ".svg", ".jpg")),
        )
    )
    orders = list(dict.fromkeys(map(checked_order, arguments.order or [model.options.get("order", 2)])))
    start = None if arguments.x0 is None else _start(arguments.x0)
    job = Job.prepare(model, *_inputs(arguments, model), start)

    outcomes: list[Outcome] = []
    refusal = None
    with gentle_interrupt() as stop:
        solver = Solver(model.options, given(arguments, METHOD_OPTIONS | RUN_OPTIONS), stop)
        try:
            for order in orders:
                outcomes.append(job.outcome(solver, order))
                job.add_report(outcomes[-1])
                if stop.is_set() or outcomes[-1].verdict.status == "stopped":
                    break
        except (KeyboardInterrupt, ShomError) as error:
            if not outcomes:
                raise
            refusal = error  # raised once what was solved is shown and saved

    contents = {
        ".json": lambda: record.as_json(job, outcomes),
        ".txt": lambda: summary(job, outcomes),
        ".csv": lambda: record.as_csv(record.leading(outcomes)),
        ".npz": lambda: record.as_npz(record.leading(outcomes)),
    }
    # The result is printed even if it cannot be saved.
    try:
        if output is not None:
            output.write(contents[output.extension]())  # type: ignore[arg-type]
        if plot is not None:
            plot.write(_picture(job, outcomes, plot.extension))
    finally:
        print(contents[".json" if arguments.json else ".txt"](), end="", file=out)
    if refusal is not None:
        raise refusal
    is_done = len(outcomes) == len(orders) and all(outcome.verdict.success for outcome in outcomes)
    return SUCCESS if is_done else NOT_CONVERGED


def _derive(arguments: Namespace, out: TextIO) -> int:
    from shom_model.derivation.derive import derive

    model = _model(arguments)
    formats = {".tex": "latex", ".md": "markdown", ".html": "html", ".txt": "__str__"}
    name = arguments.output
    output = None if name is None else OutputFile("--output", name, formats, [model.path, arguments.data])
    table, weights = _inputs(arguments, model)
    options = {name: value for name, value in model.options.items() if name in METHOD_OPTIONS}
    order = model.options.get("order", 2) if arguments.order is None else arguments.order
    problem = model.problem(table).replace(weights=weights)
    derivation = derive(problem, order, **options | given(arguments, METHOD_OPTIONS))
    if output is None:
        print(derivation, file=out)
    else:
        output.write(getattr(derivation, formats[output.extension])())
    return SUCCESS


def _description(file: Path) -> str:
    return ast.get_docstring(ast.parse(file.read_bytes())) or ""


def _templates(arguments: Namespace, out: TextIO) -> int:
    if arguments.template is None:
        rows = [[name, _description(file).partition("\n")[0]] for name, file in template_files().items()]
        lines = [*aligned(rows, ""), "", "shom templates NAME gives the formula and the settings."]
    else:
        file = template_file(arguments.template)
        settings = Model(file.stem).known_settings
        rows = [
            ["NAME", "a start"] if name == "**" else [name, repr(p.default)] for name, p in settings.items()
        ]
        lines = [_description(file), "", "Settings for --set, with their defaults:", *aligned(rows)]
    print(*lines, sep="\n", file=out)
    return SUCCESS


def _new(arguments: Namespace, out: TextIO) -> int:
    source, name = template_file(arguments.template).read_bytes(), arguments.file
    path = Path(name).expanduser()
    if path.suffix.lower() != ".py" and not path.exists():
        raise OptionError(f"The name of a model file must end in .py, as in {name}.py.")
    try:
        with path.open("xb") as file:
            file.write(source)
    except FileExistsError:
        raise OptionError(f"{name} exists already, and was left as it is. Give another name.") from None
    print(f"Wrote {name}. Edit it, then run: shom solve {name} DATA", file=out)
    return SUCCESS


def _version(arguments: Namespace, out: TextIO) -> int:
    try:
        import cyipopt

        ipopt = f"IPOPT {'.'.join(map(str, cyipopt.IPOPT_VERSION))} through cyipopt {cyipopt.__version__}"
    except ImportError as error:
        ipopt = f"no IPOPT: {error}"
    print(f"shom-model {version('shom-model')} ({ipopt}; Pyomo {version('pyomo')})", file=out)
    return SUCCESS


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    commands = {"solve": _solve, "derive": _derive, "templates": _templates, "new": _new, "version": _version}
    arguments, out = Namespace(), sys.stdout
    if isinstance(out, io.TextIOWrapper):
        out.reconfigure(errors="backslashreplace")  # a console may lack ℓ or a column's accents
    try:
        arguments = parse(list(sys.argv[1:] if words is None else words))
        # What a model file prints must not spoil the JSON.
        with redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.showwarning = _say  # type: ignore[assignment]
            status = commands[arguments.command](arguments, out)
        out.flush()
        return status
    except KeyboardInterrupt:
        _say("Interrupted.")
        return NOT_CONVERGED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), out.fileno())
        return NOT_CONVERGED
    except (ShomError, OSError, MemoryError) as error:
        if getattr(arguments, "traceback", False):
            traceback.print_exc()
        _say(f"error: {'There is not enough memory. ' * isinstance(error, MemoryError)}{error}")
        return BAD_INPUT
