"""Which builder makes each problem, and with which parameters."""

from functools import partial

from benchmarks.problems.paper import chains, dense, grids, quadratics
from benchmarks.problems.paper.borrowed import bqpgabim, deconvb, from_sif2jax
from benchmarks.problems.problem import Problem

# Neither S2MPJ nor sif2jax has a complete definition of these.
LEFT_OUT: tuple[str, ...] = ("BQPGAUSS", "ODNAMUR", "GRIDGENA")

NONCONVEX = ("NCVXBQP1", "NCVXBQP2", "NCVXBQP3")
OBSTACLES = ("OBSTCLAE", "OBSTCLAL", "OBSTCLBL", "OBSTCLBM", "OBSTCLBU")
TORSIONS = tuple(f"TORSION{variant}" for variant in "123456ABCDEF")

# The paper gives only n. Other parameters have the values that CUTEst lists beside that n.
# Calling a builder with keywords makes the problem at another size.
BUILDERS: dict[str, partial[Problem]] = {
    "SINEALI": partial(chains.sineali, n=1000),
    "MCCORMCK": partial(chains.mccormck, n=5000),
    "NONSCOMP": partial(chains.nonscomp, n=5000),
    "PROBPENL": partial(chains.probpenl, n=500),
    "EXPQUAD": partial(chains.expquad, n=120, m=10),
    # S2MPJ bounds all 120 variables, which puts the paper's final value out of reach.
    "QRTQUAD": partial(chains.qrtquad, n=120, m=10, bounded=10),
    "SCOND1LS": partial(chains.scond1ls, points=5000, negative=4500),
    "LINVERSE": partial(chains.linverse, order=1000),
    "S368": partial(dense.s368, n=100),
    "HS110": partial(dense.hs110, n=200),
    "CHEBYQAD": partial(dense.chebyqad, n=50),
    "QR3DLS": partial(dense.qr3dls, order=20),
    "BIGGSB1": partial(quadratics.biggsb1, n=5000),
    "CHENHARK": partial(quadratics.chenhark, n=5000, free=2500, degenerate=500),
    "CVXBQP1": partial(quadratics.cvxbqp1, n=10_000),
    "HARKERP2": partial(quadratics.harkerp2, n=100),
    "PENTDI": partial(quadratics.pentdi, n=1000),
    "JNLBRNG1": partial(grids.bearing_elements, "JNLBRNG1", side=100, eccentricity=0.1),
    "JNLBRNG2": partial(grids.bearing_elements, "JNLBRNG2", side=100, eccentricity=0.5),
    "JNLBRNGA": partial(grids.bearing_differences, "JNLBRNGA", side=100, eccentricity=0.1),
    "JNLBRNGB": partial(grids.bearing_differences, "JNLBRNGB", side=100, eccentricity=0.5),
    "NOBNDTOR": partial(grids.nobndtor, side=74),
    # S2MPJ has 12 fixed variables and n = 63. Two fewer give the paper's n and change nothing else.
    "DECONVB": partial(deconvb, fixed=10),
    "BDEXP": partial(from_sif2jax, "BDEXP", N=1000),
    "EXPLIN": partial(from_sif2jax, "EXPLIN", N=120, M=10),
    "EXPLIN2": partial(from_sif2jax, "EXPLIN2", N=120, M=10),
    "HADAMALS": partial(from_sif2jax, "HADAMALS", n=32),
    "QUDLIN": partial(from_sif2jax, "QUDLIN", n=5000, m=2500),
    "BQPGABIM": partial(bqpgabim),
    "BQPGASIM": partial(from_sif2jax, "BQPGASIM"),
    **{name: partial(from_sif2jax, name) for name in NONCONVEX + OBSTACLES},
    **{name: partial(from_sif2jax, name, q=50) for name in TORSIONS},
}


def load(name: str) -> Problem:
    """Build a problem of Table 2 at the paper's size. Turn on x64 first.

    The start is CUTEst's, which can lie outside the box.
    """
    if name in LEFT_OUT:
        raise ValueError(f"{name} is in the paper, but no definition of it is available.")
    if name not in BUILDERS:
        raise ValueError(f"Unknown problem {name!r}. Choose from {', '.join(sorted(BUILDERS))}.")
    return BUILDERS[name]()
