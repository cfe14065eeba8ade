"""The chunks of a pass, side by side on the cores. The results keep their order, and so do their sums."""

import contextvars
import multiprocessing
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_MOST_THREADS = 8
"""A part of each chunk's time is Python's, which runs on one thread at a time, so more would only wait."""
_AHEAD = 2
"""Chunks under way for each thread: enough to keep it busy, while few results wait in memory."""


class _Blas:
    """Its number of threads is one setting for the process, which passes in several threads must share."""

    def __init__(self) -> None:
        self.libraries = ThreadpoolController().select(user_api="blas")
        self._lock, self._holders, self._undo = threading.Lock(), 0, ExitStack()

    @property
    def threads(self) -> int:
        return max((each.num_threads for each in self.libraries.lib_controllers), default=_MOST_THREADS)

    @contextmanager
    def on_one_thread(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self.libraries.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()


_blas = cache(_Blas)


def _is_memory_capped() -> bool:
    """Each thread maps a stack and a buffer for BLAS, which hangs if `ulimit` leaves it no room."""
    if sys.platform == "win32":
        return False
    import resource

    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return any(limit != resource.RLIM_INFINITY for limit in limits)


def thread_count() -> int:
    """As many as BLAS may use now. A worker of an executor gets one: its siblings have the other cores."""
    is_worker = threading.current_thread() is not threading.main_thread() or multiprocessing.parent_process()
    if is_worker or _is_memory_capped():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, _blas().threads, (asked.isdecimal() and int(asked)) or cores, _MOST_THREADS)


def on_threads(tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The result of each task, in order. Each sees the caller's context variables and NumPy's `errstate`.

    BLAS gets one thread meanwhile, or it would compete for the cores, and round by their number.
    """
    count = thread_count()
    with _blas().on_one_thread():
        if count == 1:
            yield from (task() for task in tasks)
            return
        waiting: deque[Future[T]] = deque()
        with ThreadPoolExecutor(count, "shom") as pool:
            for task in tasks:
                waiting.append(pool.submit(contextvars.copy_context().run, task))
                if len(waiting) > _AHEAD * count:
                    yield waiting.popleft().result()
            yield from (future.result() for future in waiting)
