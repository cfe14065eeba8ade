"""Newton's step and the ways down from a sparse factorisation, against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from shom_model.method.normals import Normals
from shom_model.method.stopping.curvature import LocalModel


def analysed(hessian, jacobian, gradient):
    ones, zeros = np.ones(len(gradient)), np.zeros(len(gradient))
    return LocalModel(
        gradient, 1e-15 * ones, hessian, jacobian, ones > 0, zeros, ones, ones, zeros
    ).analysed()


def differences(size):
    return sparse.csr_array(sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size))


@given(
    seed=st.integers(0, 1000), rows=st.sampled_from([0, 1, 25, 60]), lowest=st.sampled_from([-1, -1e-4, 1e-3])
)
def test_the_sign_of_the_least_curvature_along_the_rows_decides(seed, rows, lowest):
    generator, size = np.random.default_rng(seed), 70
    half = sparse.random_array((size, size), density=0.05, rng=generator).toarray()
    jacobian = np.eye(rows, size) + sparse.random_array((rows, size), density=0.05, rng=generator).toarray()
    tangents = linalg.null_space(jacobian) if rows else np.eye(size)
    least = np.linalg.eigvalsh(tangents.T @ (half + half.T) @ tangents)[0]
    hessian, gradient = half + half.T + (lowest - least) * np.eye(size), generator.normal(size=size)
    repeated = sparse.csr_array(np.vstack([jacobian, 2 * jacobian[:3]]))
    found = analysed(sparse.csr_array(hessian), repeated, gradient)
    if lowest > 0:
        step = -tangents @ np.linalg.solve(tangents.T @ hessian @ tangents, tangents.T @ gradient)
        assert not found.downhills
        assert np.linalg.norm(found.step - step) < 1e-6 * np.linalg.norm(step)
    else:
        way = found.downhills[0]
        assert way @ hessian @ way < lowest / 2 * (way @ way)
        assert np.linalg.norm(jacobian @ way) < 1e-8 * np.linalg.norm(way)


@pytest.mark.parametrize("is_pinned", [False, True])
def test_a_long_chain_that_can_slide_has_its_true_step(is_pinned):
    """Its curvatures span nine orders of magnitude above the one that is 0. The pin is one dense row."""
    size = 30_000
    hessian = differences(size).T @ differences(size)
    error = 1e-4 * np.cos(np.pi * (np.arange(size) + 0.5) / size)
    found = analysed(sparse.csr_array(hessian), np.ones((int(is_pinned), size)), hessian @ error)
    assert found.step == pytest.approx(-error, abs=1e-8)
    assert not found.downhills


@pytest.mark.parametrize("excess", [-1e-3, 1e-3])
def test_a_variable_that_all_others_meet_decides_by_its_schur_complement(excess):
    size = 2000
    arms = sparse.csr_array(np.full((1, size), size**-0.5))
    hessian = sparse.block_array([[[[1 + excess]], arms], [arms.T, sparse.eye_array(size)]], format="csr")
    found = analysed(hessian, np.zeros((0, size + 1)), hessian @ np.ones(size + 1))
    assert bool(found.downhills) == (excess < 0)
    assert excess < 0 or found.step == pytest.approx(-1, rel=1e-6)


def test_sparse_least_squares_with_rows_that_repeat():
    size = 5000
    jacobian = sparse.vstack([differences(size)] * 2, format="csr")
    normals, step = Normals(jacobian, np.ones(size)), np.sin(np.arange(size))
    assert normals.step_for(jacobian @ step) == pytest.approx(step - step.mean(), abs=1e-8)
    shares = np.tile(step[1:], 2)
    assert normals.multipliers_for(shares @ jacobian) == pytest.approx(shares, abs=1e-2)
