"""The KKT equations and their derivative on a box hold what SymPy gives at its corners."""

import numpy as np
import pytest
import sympy as sp

import shom_model as shom
from shom_model.intervals.precision import precision
from shom_model.problem.problem import instance_of
from shom_model.proof.equations import Equations
from shom_model.proof.exact.matrices import Enclosure
from shom_model.proof.exact.model import Model
from shom_model.proof.exact.typed import Typed
from shom_model.proof.lifting import Face, guessing_values


@pytest.mark.parametrize("written", [0, 1000])
@np.errstate(all="ignore")
@precision(256)
def test_enclosures_hold_the_derivatives_of_the_lagrangian(written):
    x, y, z, a, multiplier = sp.symbols("x y z a multiplier")
    term = sp.log(1 + sp.exp(a * x - y)) * sp.tanh(y + z / a) + sp.erf(x * z) + z**a
    limit, column = sp.atan2(x, y) * sp.sqrt(z), [0.5, 1.25, 2.0]
    mean, exact = shom.mean(term, {a: column}), sum(term.subs(a, sp.Rational(v)) for v in column) / 3
    instance = instance_of(shom.Problem(x * mean**2, [x, y, z], constraints=[sp.Eq(limit, mean)]))
    slopes = sp.Matrix([x * exact**2 + multiplier * (limit - exact)]).jacobian([x, y, z, multiplier])
    wanted = sp.lambdify([x, y, z, multiplier], [slopes, slopes.jacobian([x, y, z, multiplier])], cse=True)

    box = Enclosure(np.array([0.3, 0.7, 1.1, -2.0]), np.full(4, 1e-9))
    model = Model(instance, Typed(instance.declaration), box[:3], written)
    equations = Equations(Face(model, [0], guessing_values(model, box[:3]), []), box[:3])
    assert bool(model.sums) == (not written)
    for signs in np.random.default_rng(0).choice([-0.99, 0.99], (8, 4)):
        found = equations.residual(box[3:]), equations.derivative(box[3:])
        for enclosure, values in zip(found, wanted(*(box.middle + signs * box.radius)), strict=True):
            assert (np.abs(values - enclosure.middle) <= enclosure.radius).all()
            assert enclosure.radius.max() < 1e-6
