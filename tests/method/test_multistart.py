import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import sympy as sp
from problems import lasso, logistic, seeded, sphere

import shom_model as shom

x, y = sp.symbols("x y")
TILTED_WELLS = shom.Problem((x**2 - 1) ** 2 + x / 2, x)


def test_distinct_solutions_come_best_first_with_their_counts():
    found = shom.multistart(TILTED_WELLS, starts=10)
    left, _, right = np.sort(np.roots([4, 0, -4, 0.5]))
    assert [result[x] for result, _ in found] == pytest.approx([left, right])
    assert sum(solution.times_found for solution in found) == 10


def test_all_four_minima_of_himmelblau_are_found_within_the_bounds():
    problem = shom.Problem(
        (x**2 + y - 11) ** 2 + (x + y**2 - 7) ** 2, [x, y], bounds={x: (-5, 5), y: (-5, 5)}
    )
    found = sorted(result[x] for result, _ in shom.multistart(problem, starts=12))
    assert found == pytest.approx([-3.779310, -2.805118, 3, 3.584428], abs=1e-6)


def test_the_best_maximum_is_the_largest():
    problem = shom.Problem(-((x**2 - 1) ** 2) + x / 2, x, maximize=True)
    best, other = shom.multistart(problem, starts=[[-1], [2], [1]])
    assert best.result[x] > 0 > other.result[x]
    assert (best.times_found, other.times_found) == (2, 1)


def test_threads_give_the_same_answer():
    with ThreadPoolExecutor(3) as pool:
        together = shom.multistart(TILTED_WELLS, 9, executor=pool)
    alone = shom.multistart(TILTED_WELLS, 9)
    assert [(r[x], n) for r, n in together] == [(r[x], n) for r, n in alone]


def test_problems_and_results_pickle():
    problem = logistic(*seeded(), lasso(0.05), sphere)
    result = shom.solve(problem)
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert shom.solve(pickle.loads(pickle.dumps(problem))).x.tolist() == result.x.tolist()


def test_without_a_converged_run_the_best_one_is_returned_with_a_warning():
    with pytest.warns(shom.ConvergenceWarning, match="None of the 3 starts"):
        ((result, _),) = shom.multistart(TILTED_WELLS, 3, max_epochs=1)
    assert result.status == "max_epochs"
