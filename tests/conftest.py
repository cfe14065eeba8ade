import os
import signal

import pytest
from hypothesis import settings

# The matrices are small, and the threads of parallel test workers would only fight over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# A shell starts its background jobs with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def iterations(monkeypatch):
    """Those of each IPOPT solve."""
    from shom_model.pyomo_bridge.persistent import PersistentIpopt

    counts, solve = [], PersistentIpopt.solve

    def counted(*arguments):
        outcome = solve(*arguments)
        counts.append(outcome.iterations)
        return outcome

    monkeypatch.setattr(PersistentIpopt, "solve", counted)
    return counts
