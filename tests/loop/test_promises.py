import numpy as np
import pytest

from benchmarks.accuracy.corruption import broken_promises
from jax_sdprp import PaperSDPRP, Status
from tests.support import methods_and_precisions

pytestmark = pytest.mark.slow


@methods_and_precisions
def test_random_and_corrupted_problems_break_no_promise(method, precision):
    tol, watch = (None, True) if precision is np.float32 else (1e-3, False)
    broken, result = broken_promises(range(256), method, precision, tol, watch)
    assert not broken
    endings = {Status.CONVERGED, Status.MAX_STEPS, Status.MAX_EVALS, Status.NOT_FINITE}
    assert endings <= set(result.status)
    assert np.mean(result.success) > (0 if isinstance(method, PaperSDPRP) else 0.25)
