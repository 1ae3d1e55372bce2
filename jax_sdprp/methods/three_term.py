"""The three-term direction, of the paper, and of `memory=0`."""

from jax import Array

from jax_sdprp.vector import Vector, divide


def three_term(
    hg: Vector, hy: Vector, s: Vector, g_hy: Array, g_s: Array, denominator: Array
) -> Vector:
    """d = -Hg + ((g·Hy) s - (g·s) Hy) / denominator: eqs. 9 and 10, preconditioned by H.

    The last two terms cancel in g·d, so g·d = -g·Hg (eq. 11) whatever s, y and the denominator
    are. A denominator that is not positive restarts with -Hg.
    """
    return s * divide(g_hy, denominator) - hy * divide(g_s, denominator) - hg
