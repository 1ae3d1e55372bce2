"""A long sum is laid out by its length. Every layout must give NumPy's answer."""

import jax
import numpy as np
import pytest

from jax_sdprp import form
from jax_sdprp.vector import BLOCKED, FOLD, FOLDED, Vector, reduce

SIZES = [FOLDED - 1, FOLDED, FOLDED + 1, FOLD * BLOCKED - 1, FOLD * BLOCKED, 500_003]


@pytest.mark.parametrize("size", SIZES)
def test_sums_and_peaks_are_right_in_every_layout(size, precision):
    rows = np.random.default_rng(size).random((9, size)).astype(precision)
    rows[:, -1] = 100 + np.arange(len(rows))  # it would be missed, if an uneven end were dropped
    vectors = [Vector([row]) for row in rows]

    found = jax.jit(reduce, static_argnums=0)(precision, vectors[:-3], vectors[-3:])

    sums = rows[:-3].sum(axis=1, dtype=np.longdouble)
    # Where a CPU runs the accelerator's form, it adds the terms one by one.
    ulps = max(100, size**0.5) if form.is_accelerated() else 100
    np.testing.assert_allclose(np.array(found[:-3]), sums, rtol=ulps * np.finfo(precision).eps)
    np.testing.assert_array_equal(found[-3:], rows[-3:].max(axis=1))
