"""What each command does, and how a failure ends."""

import ast
import io
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, TextIO, TypeVar

import numpy as np

from shom_model.cli import record
from shom_model.cli.arguments import METHOD_OPTIONS, RUN_OPTIONS, given, parse, with_flags
from shom_model.cli.assessment import Assessment, assess, proofs
from shom_model.cli.inputs import UsedRows, chosen, read_data, without_gaps
from shom_model.cli.models import Model, template_file, template_files
from shom_model.cli.predicting import predictions, stored_levels, stored_model
from shom_model.cli.solving import Job, Outcome, Solver, gentle_interrupt, weighted_problem
from shom_model.cli.summary import aligned, printable, summary
from shom_model.cli.writing import OutputFile
from shom_model.errors import DataError, OptionError, ShomError
from shom_model.problem.taylor import checked_order
from shom_model.pyomo_bridge import builds

SUCCESS, NOT_CONVERGED, BAD_INPUT = 0, 1, 2
T = TypeVar("T")


def _say(message: object, *_: Any) -> None:
    print(f"shom: {printable(with_flags(str(message)))}", file=sys.stderr)


def _on_data(arguments: Namespace, model: Model, use: Callable[[Any], T]) -> tuple[T, UsedRows | None]:
    """`use(table)`, with the table as the flags narrow it."""
    if arguments.data is not None:
        table = read_data(arguments)
    elif not model.takes_data:
        return use(None), None
    elif arguments.command == "derive":
        table = model.example(arguments.target)
        _say("Without DATA, the sizes and numbers are those of a small made-up table.")
    else:
        raise OptionError(f"Give a data file after {model.name}.")
    for note in table.notes:
        _say(note)
    return without_gaps(chosen(table, arguments), use, arguments.missing)


def _note_row_numbers(job: Job) -> None:
    """A first column of row numbers gets a coefficient like any other, which is seldom meant."""
    if job.table is None or job.rows is None or not job.model.has("names"):
        return
    with suppress(DataError):
        name = job.table.features(exclude=job.target or ())[0]
        offsets = job.table.numbers(name) - job.rows.used
        if len(offsets) > 4 and offsets[0] in (0, 1) and (offsets == offsets[0]).all():
            _say(
                f"The feature {name!r} counts the rows. If it only numbers them, leave it out with --exclude."
            )


def _note_left_out(rows: UsedRows | None) -> None:
    if rows is not None and rows.gaps:
        _say(f"Rows used: {rows}.")


def _model(arguments: Namespace) -> Model:
    model = Model(arguments.model)
    model.set(arguments.set, target=arguments.target, seed=getattr(arguments, "seed", None))
    return model


def _start(text: str) -> list[float]:
    try:
        return [float(number) for number in text.split(",")]
    except ValueError:
        return record.stored_point(Path(text).expanduser())


def _picture(job: Job, outcomes: list[Outcome], assessment: Assessment, file: OutputFile) -> bytes:
    from matplotlib.figure import Figure

    figure, model = Figure(layout="constrained"), job.model
    # Several orders give one fit, so what is worth seeing then is how they compare.
    if file.flag == "--plot" and model.has("plot") and not (model.plots_the_fit and len(outcomes) > 1):
        more = {"statistics": assessment.statistics} if model.plots_the_fit else {}
        model.call("plot", job.table, record.leading(outcomes).report, figure, **more)
    else:
        from shom_model.plot import convergence

        convergence(
            {f"order {outcome.order}": outcome.results[0] for outcome in outcomes}, ax=figure.subplots()
        )
    content = io.BytesIO()
    figure.savefig(content, format=file.extension[1:], dpi=120)
    return content.getvalue()


def _solve(arguments: Namespace, out: TextIO) -> int:
    model = _model(arguments)
    in_use = [model.path, arguments.data]
    if arguments.checkpoint is not None:
        arguments.checkpoint = os.path.expanduser(arguments.checkpoint)
    pictures = (".png", ".pdf", ".svg", ".jpg")
    output, *plots = (
        None if name is None else OutputFile(flag, name, extensions, [*in_use, arguments.checkpoint])
        for flag, name, extensions in (
            ("--output", arguments.output, (".json", ".csv", ".npz", ".txt")),
            ("--plot", arguments.plot, pictures),
            ("--plot-convergence", arguments.plot_convergence, pictures),
        )
    )
    orders = list(dict.fromkeys(map(checked_order, arguments.order or [model.options.get("order", 2)])))
    start = None if arguments.x0 is None else _start(arguments.x0)
    job, rows = _on_data(arguments, model, lambda table: Job.prepare(model, table, arguments.weights, start))
    job = replace(job, rows=rows)
    _note_row_numbers(job)
    options = given(arguments, METHOD_OPTIONS | RUN_OPTIONS)

    outcomes: list[Outcome] = []
    assessment, refusal = Assessment(), None
    with gentle_interrupt() as stop:
        solver = Solver(model.options, options, stop)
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
    try:
        assessment = assess(job, record.leading(outcomes), arguments.errors)
        if arguments.verify:
            assessment = replace(assessment, proofs=proofs(job, record.leading(outcomes), solver))
    except (KeyboardInterrupt, ShomError) as error:
        refusal = refusal or error

    unsaid = ("order", "callback", "progress")
    shown = {name: value for name, value in {**model.options, **options}.items() if name not in unsaid}
    contents = {
        ".json": lambda: record.as_json(job, outcomes, assessment),
        ".txt": lambda: summary(job, outcomes, assessment, shown),
        ".csv": lambda: record.as_csv(record.leading(outcomes)),
        ".npz": lambda: record.as_npz(record.leading(outcomes), assessment),
    }
    # The result is printed even if it cannot be saved.
    try:
        if output is not None:
            output.write(contents[output.extension]())  # type: ignore[arg-type]
        for plot in filter(None, plots):
            plot.write(_picture(job, outcomes, assessment, plot))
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
    problem, rows = _on_data(
        arguments, model, lambda table: weighted_problem(model, table, arguments.weights)
    )
    _note_left_out(rows)
    options = {name: value for name, value in model.options.items() if name in METHOD_OPTIONS}
    order = model.options.get("order", 2) if arguments.order is None else arguments.order
    derivation = derive(problem, order, **options | given(arguments, METHOD_OPTIONS))
    if output is None:
        print(derivation, file=out)
    else:
        output.write(getattr(derivation, formats[output.extension])())
    return SUCCESS


def _predict(arguments: Namespace, out: TextIO) -> int:
    path, name = Path(arguments.result).expanduser(), arguments.output
    in_use = [path, arguments.data, arguments.model]
    output = None if name is None else OutputFile("--output", name, (".csv", ".json"), in_use)
    fit = record.stored(path)
    model, levels = stored_model(fit, path, arguments.model), stored_levels(fit, path)
    table = read_data(arguments)
    for note in table.notes:
        _say(note)
    if fit.get("success") is not True:
        _say(f"The fit in {path} did not converge, so its predictions may be poor.")
    columns, rows = without_gaps(
        table.coded(levels), lambda part: predictions(model, part, fit["report"], path), arguments.missing
    )
    _note_left_out(rows)
    if undefined := sum(np.sum(~np.isfinite(c)) for c in columns.values() if c.dtype.kind == "f"):
        _say(f"{undefined:,} of the predictions are not finite: the model is undefined there, or overflows.")
    columns = {"row": rows.used + 1} | columns
    if output is not None:
        output.write((record.csv_text if output.extension == ".csv" else record.json_text)(columns))
    if output is None or arguments.json:
        print((record.json_text if arguments.json else record.csv_text)(columns), end="", file=out)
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
    print(f"shom-model {version('shom-model')} ({builds.description()}; Pyomo {version('pyomo')})", file=out)
    if conflict := builds.conflict():
        print(conflict, file=out)
    return SUCCESS


def main(words: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    commands = {"solve": _solve, "derive": _derive, "predict": _predict}
    commands |= {"templates": _templates, "new": _new, "version": _version}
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
