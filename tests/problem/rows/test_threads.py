import contextvars
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from problems import logistic, ridge, seeded
from threadpoolctl import threadpool_info, threadpool_limits

import shom_model as shom
from shom_model.problem.rows import hessians, terms, threads


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2, 3}, raising=False)
    with threadpool_limits(4):
        yield


pytestmark = pytest.mark.usefixtures("four_cores")


def blas_threads():
    return max(each["num_threads"] for each in threadpool_info() if "numpy" in each["filepath"])


@pytest.mark.parametrize("options", [{}, {"batch_size": 5000}, {"constants": "certified", "max_epochs": 3}])
def test_the_iterates_do_not_depend_on_the_number_of_threads(monkeypatch, options):
    monkeypatch.setattr(terms, "_CHUNK_ENTRIES", 1 << 15)
    monkeypatch.setattr(hessians, "_LEAST_PRODUCTS", 0)
    problem, runs = logistic(*seeded(10_000, 24), ridge(1e-3)), []
    for count in (1, 3):
        with threadpool_limits(count):
            assert threads.thread_count() == count
            runs.append([step.x for step in shom.steps(problem, **options)])
    assert np.array_equal(*runs)


def test_tasks_run_side_by_side_and_keep_their_order():
    second_is_done = threading.Event()
    tasks = [lambda: second_is_done.wait(30) and "first", lambda: second_is_done.set() or "second"]
    assert list(threads.on_threads(tasks)) == ["first", "second"]


def test_tasks_see_the_callers_context_and_one_thread_of_blas():
    variable = contextvars.ContextVar("variable")
    variable.set("the caller's")
    with np.errstate(over="raise"):
        seen = list(threads.on_threads([lambda: (variable.get(), np.geterr()["over"], blas_threads())] * 3))
    assert seen == [("the caller's", "raise", 1)] * 3
    assert blas_threads() == 4


def test_an_error_or_an_early_exit_leaves_no_thread_and_no_limit_behind():
    before = threading.active_count()
    with pytest.raises(ZeroDivisionError):
        list(threads.on_threads([lambda: 1, lambda: 1 / 0] * 20))
    assert any(threads.on_threads([lambda: True] * 40))
    assert (threading.active_count(), blas_threads()) == (before, 4)


def test_the_users_limits_are_respected(monkeypatch):
    assert threads.thread_count() == 4
    with threadpool_limits(2):
        assert threads.thread_count() == 2
    with ThreadPoolExecutor(1) as executor:
        assert executor.submit(threads.thread_count).result() == 1
    for value, count in (("3", 3), ("2,1", 2), ("64", 4), ("", 4), ("0", 4), ("many", 4)):
        monkeypatch.setenv("OMP_NUM_THREADS", value)
        assert threads.thread_count() == count
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5})
    assert threads.thread_count() == 1
