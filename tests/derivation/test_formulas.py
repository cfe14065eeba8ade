"""Every formula of a derivation, read as a student would, against the numbers that the solver works with."""

import re
from fractions import Fraction
from functools import cache

import numpy as np
import pytest
import sympy as sp
from gallery import CASES, PAPER, derived

import shom_model as shom
from shom_model.bounds.remainder import remainder_bound
from shom_model.derivation.document import Display
from shom_model.method.step import surrogate_of
from shom_model.notation.latex import Tex
from shom_model.notation.names import name_latex
from shom_model.problem.problem import instance_of


@cache
def compiled(expression):
    expression = expression.replace(lambda node: type(node).__name__ == "Norm", lambda node: node.doit())
    expression = expression.replace(sp.Trace, lambda inner: inner.as_explicit().trace())
    leaves = sorted(expression.atoms(sp.Indexed, sp.matrices.expressions.matexpr.MatrixElement), key=str)
    names = {leaf: sp.Dummy() for leaf in leaves}
    expression = expression.xreplace(names)
    names |= {symbol: sp.Dummy() for symbol in expression.free_symbols - set(names.values())}
    return list(names), sp.lambdify(list(names.values()), expression.xreplace(names), ["scipy", "numpy"])


class Reader:
    """Evaluates a displayed formula from the others on the page. It knows symbols only by their LaTeX."""

    def __init__(self, problem, order, options, anchor):
        self.instance, self.anchor, self.order = instance_of(problem), anchor, order
        self.problem, self.lines = problem, {}
        for section in shom.derive(problem, order, **options)._sections:
            for line in (line for b in section.blocks if isinstance(b, Display) for line in b.lines):
                left = line.left or left  # noqa: F821
                if line.expression is not None:
                    self.lines.setdefault(left, []).append(line.expression)
        self.forms = [left for left in self.lines if re.fullmatch(r"[tz](_\{\d\})?", left)]
        self.constant = None

    def left(self, start):
        return next(left for left in self.lines if left.startswith(start))

    def arrays(self, row, x):
        values = {a: x[a.start : a.start + a.size] for a in self.instance.layout.variables}
        return values | {a: v[row] for a, v in self.instance.data.items()} | dict(self.instance.parameters)

    def symbol(self, symbol, row, x):
        arrays = self.arrays(row, x)
        if not isinstance(symbol, Tex):
            array, position = self.instance.layout.locate(symbol, {})
            return arrays[array][position]
        name, named = symbol.name, {name_latex(a.name): v for a, v in arrays.items()}
        named |= {f"W_{{{k}}}": v for k, v in enumerate(np.reshape(x, (-1, 4)))} if "W" in named else {}
        named |= {"W_{y}": named[f"W_{{{int(named['y'][0])}}}"]} if "W" in named else {}
        if re.fullmatch(r"(\\\||\||\()\S+ - \\bar\S+", name):
            return x - self.anchor if name[0] == "(" else np.linalg.norm(x - self.anchor)
        if r"\bar" in name:
            return self.symbol(Tex(re.sub(r"\\bar\{([^{}]*)\}", r"\1", name)), row, self.anchor)
        if re.fullmatch(r"s(_\{\d\})?", name):
            form = Tex(self.forms[0][0] + name[1:] if self.forms else "x")
            return self.symbol(form, row, x) - self.symbol(form, row, self.anchor)
        if name.endswith(r"\varphi"):  # with several forms, the anchor goes without saying
            return self(self.left(r"\varphi(") if name == r"\varphi" else name, row, self.anchor)
        if name[0] in "MS":
            weight = remainder_bound(self.instance, self.order).weights[row, 0]
            return self.constant[row] if name[0] == "M" else weight ** (self.order + 1)
        if name in self.lines or (name := name.replace(r"\varphi(x)", r"f(x) = \varphi(x)")) in self.lines:
            return self(name, row, x)
        if match := re.fullmatch(r"\\operatorname\{sign\}\((\w)\)", name):
            return np.sign(named[match[1]])
        if match := re.fullmatch(r"(\w)\^\\top (.+)", name):
            return named[match[1]] @ named[match[2]]
        if match := re.fullmatch(r"\\\|(\w)\\\|(_1)?", name):
            return np.linalg.norm(named[match[1]], 1 if match[2] else 2)
        if match := re.fullmatch(r"\[(\w) = (\d)\]", name):
            return float(named[match[1]][0] == int(match[2]))
        return named[name] if len(named[name]) > 1 else named[name][0]

    def __call__(self, left, row, x, which=0):
        symbols, function = compiled(self.lines[left][which])
        return function(*(self.symbol(symbol, row, x) for symbol in symbols))


def index_of(left):
    if left.startswith(r"\partial"):
        return tuple(
            int(j) - 1
            for j, power in re.findall(r"_\{(\d)\}(?:\^\{(\d)\})?", left)
            for _ in range(int(power or 1))
        )
    match = re.fullmatch(r"(?:f\(x\) = )?\\varphi('*)(?:\^\{\((\d)\)\})?\(.*\)", left)
    return match and (0,) * (len(match[1]) + int(match[2] or 0))


def points(problem):
    """A feasible anchor, and another point."""
    anchor, x = np.random.default_rng(1).uniform(0.2, 0.9, (2, len(problem.variables)))
    return anchor / np.linalg.norm(anchor), x


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("listed", "odd names", "defaults")])
def test_the_term_its_forms_and_its_derivatives(name):
    build, order, options = CASES[name]
    problem = build()
    anchor, x = points(problem)
    read = Reader(problem, order, options, anchor)
    derivatives = {left: index for left in read.lines if (index := index_of(left)) is not None}
    assert len(derivatives) >= (1 if name == "proximal" else order + 2)
    for row in range(min(read.instance.terms.count, 6)):
        batch = read.instance.terms.batch(range(row, row + 1))
        partials = batch.partials(x, max(map(len, derivatives.values())))
        for left, index in derivatives.items():
            assert read(left, row, x) == pytest.approx(np.ravel(partials.get(index, 0))[0], abs=1e-12), left
        for left, value in zip(read.forms, batch.arguments(x), strict=False):
            assert read(left, row, x) == pytest.approx(value[0])
        if name != "softmax":  # its term is shown under the user's own sum over classes
            assert read(read.left("f"), row, x) == pytest.approx(np.ravel(partials[()])[0])


@pytest.mark.parametrize(
    "name",
    [name for name in CASES if name not in ("defaults", "poisson", "proximal", "listed", "odd names")],
)
def test_the_surrogate_and_its_gradient_are_the_solvers(name):
    build, order, options = CASES[name]
    problem = build()
    options = options if name in ("bounded", "one variable") else PAPER
    anchor, x = points(problem)
    read = Reader(problem, order, options, anchor)
    rows, bound = range(read.instance.terms.count), shom.lipschitz(problem, order).per_term
    read.constant = {"bounded": np.ones(len(rows)), "one variable": [3.0]}.get(name, bound)
    surrogate, sign = (
        surrogate_of(next(shom.steps(problem, anchor, order=order, **options))),
        read.instance.sign,
    )

    penalty = read(read.left(r"\psi"), 0, x) if problem._instance.declaration.written_penalty != 0 else 0
    mean = np.mean([read(read.left("g"), row, x) for row in rows])
    assert sign * mean + penalty == pytest.approx(surrogate.value(x), rel=1e-7)
    if len(read.forms) <= 1:
        gradient = np.mean([read(read.left(r"\nabla g"), row, x) for row in rows], axis=0)
        assert sign * gradient == pytest.approx(surrogate.model_gradient(x), rel=1e-7)
    assert sign * mean + penalty >= sign * problem.value(x) - 1e-12
    if name != "bounded":
        left = read.left("T")
        for which in range(len(read.lines[left])):
            taylor = np.mean([read(left, row, x, which) for row in rows])
            assert sign * taylor == pytest.approx(surrogate.polynomial.value(x))

    left = next((left for left in read.lines if left.startswith("L")), None)
    for which in range(len(read.lines.get(left, ()))):
        shown = np.array([read(left, row, x, which) for row in rows])
        assert np.all(shown >= bound / 1.002)
        assert name == "lasso" or shown == pytest.approx(bound, rel=2e-3)
    for left in (left for left in read.lines if re.match(r"S(_\{i\})? =", left)):
        (proven,) = remainder_bound(read.instance, order).proof.suprema.values()
        assert read(left, 0, x) == pytest.approx(proven[0], rel=2e-3)
    if r"\nabla \psi(x)" in read.lines:
        assert read(r"\nabla \psi(x)", 0, x) == pytest.approx(
            read.instance.penalty.at(x).gradient(np.ones(1))
        )
    if r"\nabla c(w)" in read.lines:
        assert read(r"\nabla c(w)", 0, x) == pytest.approx(
            read.instance.constraints.at(x).gradient(np.ones(1))
        )


@pytest.mark.parametrize("name", ["logistic", "bounded", "one variable", "matrices"])
def test_the_table_of_critical_points(name):
    rows = [
        re.split(r"  +", line.strip().replace("−", "-"))
        for line in str(derived(name)).splitlines()
        if line.endswith("critical point")
    ]
    assert len(rows) >= 2
    build, order, _ = CASES[name]
    batch = instance_of(build()).terms.batch(range(1))
    for place, value, _ in rows:
        partials = batch.outer.evaluate(order + 2, [np.array([float(place.split()[-1])])], batch.constants)
        assert partials[(0,) * (order + 1)] == pytest.approx(float(Fraction(value.split()[-1])), rel=1e-5)
        assert partials[(0,) * (order + 2)] == pytest.approx(0, abs=1e-4)


def test_the_optimality_conditions_hold_with_the_results_multiplier():
    problem = CASES["kurtosis"][0]()
    result = shom.solve(problem, points(problem)[0])
    read = Reader(problem, 3, PAPER, result.x)
    read.constant = np.ones(40)
    gradient = np.mean([read(read.left(r"\nabla g"), row, result.x) for row in range(40)], axis=0)
    assert gradient == pytest.approx(result.multipliers[0] * read(r"\nabla c(w)", 0, result.x), abs=1e-5)
