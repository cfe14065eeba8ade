"""Entries of sparse matrices, against the dense ones."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from shom_model.surrogates.polynomial import add_matrices
from shom_model.symbolic.evaluation.either_storage import EntryPicker


def matrix(pattern, generator):
    """Unsorted, with repeated places and stored zeros, as SciPy's products can be."""
    places = np.random.default_rng(pattern)
    columns, starts = places.integers(6, size=12), np.r_[0, np.sort(places.integers(13, size=4)), 12]
    entries = generator.integers(-1, 2, size=12) * 1.0
    return sparse.csr_array((entries, columns, starts), shape=(5, 6))


@given(patterns=st.lists(st.integers(0, 2), min_size=2, max_size=8), seed=st.integers(0, 1000))
def test_picking_and_adding_follow_every_change_of_pattern(patterns, seed):
    generator = np.random.default_rng(seed)
    rows, columns = generator.integers(5, size=20), generator.integers(6, size=20)
    picker, last = EntryPicker(rows, columns), matrix(0, generator)
    for pattern in patterns:
        new = matrix(pattern, generator)
        if generator.random() < 0.5:
            new.sum_duplicates()
        assert picker.entries(new).tolist() == new.toarray()[rows, columns].tolist()
        assert np.array_equal(add_matrices(last, new).toarray(), last.toarray() + new.toarray())
        last = new
