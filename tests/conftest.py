"""Every test runs under JAX's strict modes, and in float64 unless it asks for `precision`."""

import jax
import numpy as np
import pytest

jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def precision(request):
    """Run once with JAX's default of float32, and once with x64. Gives the dtype."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def float32():
    """JAX's default: x64 is off."""
    with jax.enable_x64(False):
        yield
