"""Sampling, counting and steering a run."""

import os
import signal
from itertools import islice

import numpy as np
import pytest
import sympy as sp
from problems import logistic, ridge, seeded
from sklearn.linear_model import LogisticRegression

import shom_model as shom
from shom_model.pyomo_bridge.persistent import _GuardedCallbacks as Callbacks
from shom_model.symbolic.outer import Outer

FEATURES, LABELS = seeded()
PROBLEM = logistic(FEATURES, LABELS, ridge(0.025))
OPTIMUM = LogisticRegression(fit_intercept=False, solver="newton-cholesky", tol=1e-14).fit(FEATURES, LABELS)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("sampling", ["uniform", "shuffle", "cyclic"])
@pytest.mark.parametrize("batch_size", [1, 13, 40])
def test_every_order_sampling_and_batch_size_finds_the_optimum(order, sampling, batch_size):
    result = shom.solve(PROBLEM, order=order, sampling=sampling, batch_size=batch_size, solver="newton")
    assert result.success
    assert result.x == pytest.approx(OPTIMUM.coef_[0], rel=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"constants": "certified"},
        {"constants": "convex"},
        {"constants": 1.0},
        {"constants": np.linspace(1, 2, 40)},
        {"metric": "identity"},
        {"metric": FEATURES.T @ FEATURES},
        {"surrogate": "bounded", "order": 1},
        {"surrogate": "bounded", "order": 3},
        {"surrogate": "proximal"},
        {"solver": "admm", "batch_size": 14},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_other_option_finds_it_too(options):
    result = shom.solve(PROBLEM, **options)
    assert result.success
    assert result.x == pytest.approx(OPTIMUM.coef_[0], rel=1e-6)


def test_a_list_of_terms_has_the_optimum_of_their_weighted_mean():
    x = sp.Symbol("x")
    result = shom.solve(shom.Problem([sp.exp(x), sp.exp(-x), sp.S.One], x, weights=[1, 4, 5]), batch_size=1)
    assert result[x] == pytest.approx(np.log(2))
    assert result.objective == pytest.approx(0.9)


def batches(count, **options):
    run = shom.steps(PROBLEM, constants="certified", batch_size=10, solver="newton", **options)
    return [tuple(step.batch) for step in islice(run, 1, count + 1)]


def test_cyclic_and_shuffled_blocks_cover_the_terms_once_an_epoch():
    cyclic, shuffled = batches(12), batches(12, sampling="shuffle")
    assert sorted(np.concatenate(cyclic[:4])) == list(range(40))
    assert cyclic == 3 * cyclic[:4]
    assert shuffled != 3 * shuffled[:4]
    assert all(set(shuffled[k : k + 4]) == set(cyclic) for k in (0, 4, 8))
    assert len(set(batches(12, sampling="uniform"))) == 12


@pytest.mark.parametrize("sampling", ["uniform", "shuffle", "cyclic"])
def test_the_seed_fixes_the_iterates(sampling):
    def iterates(seed):
        return [
            s.x.tolist() for s in islice(shom.steps(PROBLEM, sampling=sampling, batch_size=9, seed=seed), 6)
        ]

    assert iterates(1) == iterates(1) != iterates(2)


def test_epochs_and_value_passes_count_every_evaluation(monkeypatch):
    rows, evaluate = {False: 0, True: 0}, Outer.evaluate

    def counted(self, order, arguments, *others):
        rows[order > 0] += len(arguments[0])
        return evaluate(self, order, arguments, *others)

    problem = logistic(FEATURES, LABELS)
    monkeypatch.setattr(Outer, "evaluate", counted)
    result = shom.solve(problem, batch_size=7)
    assert result.epochs == pytest.approx(rows[True] / 40)
    assert result.value_passes == rows[False] / 40


def test_the_history_runs_from_the_start_to_the_result():
    result = shom.solve(PROBLEM)
    first, *_, last = result.history
    assert (first.iterations, first.objective) == (0, pytest.approx(np.log(2)))
    assert (last.iterations, last.objective) == (result.iterations, result.objective)
    assert np.all(np.diff([record.epochs for record in result.history]) > 0)


def test_a_callback_sees_each_step_and_can_stop_the_run():
    seen = []
    result = shom.solve(PROBLEM, callback=lambda step: seen.append(step.k) or step.k == 1)
    assert (seen, result.status, result.success) == ([0, 1], "stopped", False)
    assert shom.solve(PROBLEM, result).success


def test_a_step_is_unchanged_by_later_ones():
    early = [step.result().objective for step in shom.steps(PROBLEM, batch_size=14)]
    assert [step.result().objective for step in list(shom.steps(PROBLEM, batch_size=14))] == early


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
@pytest.mark.parametrize("place", ["objective", "gradient", "hessian", "intermediate"])
def test_ctrl_c_inside_ipopt_returns_the_best_point_so_far(monkeypatch, place):
    values, original = [], getattr(Callbacks, place)

    def interrupted(*arguments):
        if len(values) == 2:
            values.append(np.inf)
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    monkeypatch.setattr(Callbacks, place, interrupted)
    result = shom.solve(PROBLEM, callback=lambda step: values.append(PROBLEM.value(step.x)))
    assert result.status == "stopped"
    assert result.objective == min(values) == PROBLEM.value(result.x)


def test_a_run_is_silent_unless_asked(capfd):
    shom.solve(PROBLEM)
    assert capfd.readouterr() == ("", "")
    shom.solve(PROBLEM, progress=True)
    printed = capfd.readouterr()
    assert not printed.out
    assert "epochs" in printed.err
    shom.solve(PROBLEM, ipopt_options={"print_level": 5})
    assert "EXIT" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampling": "cyclical"}, "Did you mean 'cyclic'"),
        ({"constants": "Certified"}, "Did you mean 'certified'"),
        ({"constants": [1, 2]}, "40 numbers"),
        ({"constants": -1}, "at least 0"),
        ({"max_epoch": 5}, "Did you mean `max_epochs`"),
        ({"maximize": True}, "argument of `Problem`"),
        ({"order": 0}, "order"),
        ({"order": 2.5}, "order"),
        ({"batch_size": 41}, "only 40 terms"),
        ({"batch_size": 0}, "from 1 up"),
        ({"metric": np.eye(3)}, "4 × 4"),
        ({"metric": -np.eye(4)}, "positive definite"),
        ({"metric": np.triu(np.ones((4, 4)))}, "symmetric"),
        ({"surrogate": "bounded"}, "odd"),
        ({"solver": object()}, "SolverFactory"),
        ({"solver": "newton", "ipopt_options": {"tol": 1}}, "no effect"),
        ({"tol": 0}, "positive"),
        ({"max_epochs": float("nan")}, "positive"),
        ({"seed": -1}, "seed"),
        ({"callback": 3}, "function"),
        ({"ipopt_options": {"tolerance": 1e-3}}, "no option 'tolerance'"),
        ({"ipopt_options": {"linear_solver": "nothing"}}, "linear_solver"),
    ],
)
def test_a_bad_option_is_named(options, words):
    with pytest.raises(shom.OptionError, match=words):
        shom.solve(PROBLEM, **options)


@pytest.mark.parametrize(("x0", "words"), [([1, 2], "4"), ([0, np.nan, 0, 0], "x0"), ({"z": 1}, "z")])
def test_a_bad_start_is_named(x0, words):
    with pytest.raises(shom.ShomError, match=words):
        shom.solve(PROBLEM, x0)
