from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

from shom_model.caching import cached_property


def test_two_instances_compute_a_property_at_the_same_time_and_once():
    both_inside, calls = Barrier(2), []

    class Waiting:
        @cached_property
        def place(self):
            calls.append(self)
            return both_inside.wait(timeout=30)

    pair = [Waiting(), Waiting()]
    with ThreadPoolExecutor(2) as threads:
        places = list(threads.map(lambda one: one.place, pair))
    assert sorted(places) == [0, 1]
    assert [one.place for one in pair] == places
    assert len(calls) == 2
