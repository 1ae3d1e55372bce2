"""Problems with constraints: the form in which benchmarks see one, and the small ones of CUTEst."""

import ast
import importlib
import importlib.util
import re
import sys
import types
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

HOCK_SCHITTKOWSKI = r"HS(?!105)\d+"  # that one is written out in 8,000 operations
# Small problems on which no constant was chosen.
OTHERS = r"BT\d+|CB[23]|CHACONN\d|GIGOMEZ\d|MAKELA[12]|POLAK[15]|ZECEVIC\d|MARATOS|BYRDSPHR|LOOTSMA"


class Constrained(NamedTuple):
    """Minimise `objective(x)` with `lower <= x <= upper` and `least <= rows(x) <= most`."""

    name: str
    objective: Callable[[jax.Array], jax.Array]
    rows: Callable[[jax.Array], jax.Array]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least: np.ndarray
    most: np.ndarray


class Units(NamedTuple):
    """What x, f and the rows are multiplied by."""

    x: np.ndarray
    f: np.ndarray
    rows: np.ndarray

    @classmethod
    def of(cls, problem: Constrained, seed: int | None) -> "Units":
        """From 1e-3 to 1e3; or all 1, without a seed."""
        rng = np.random.default_rng([seed or 0, zlib.crc32(problem.name.encode())])
        decades, shapes = 0 if seed is None else 3, (problem.x0.shape, (), problem.least.shape)
        return cls(*(np.asarray(10 ** rng.uniform(-decades, decades, shape)) for shape in shapes))

    def applied_to(self, problem: Constrained) -> Constrained:
        return Constrained(
            problem.name,
            lambda z: self.f * problem.objective(z / self.x).astype(z.dtype),
            lambda z: self.rows * problem.rows(z / self.x).astype(z.dtype),
            *(self.x * array.astype(self.x.dtype) for array in problem[3:6]),
            *(self.rows * array.astype(self.x.dtype) for array in problem[6:]),
        )


def load(pattern: str = HOCK_SCHITTKOWSKI) -> list[Constrained]:
    """Those of sif2jax's constrained problems whose whole name matches."""
    root = Path(importlib.util.find_spec("sif2jax").origin).parent
    listing = ast.parse((root / "cutest" / "_constrained_minimisation" / "__init__.py").read_text())
    calls = (node.func for node in ast.walk(listing) if isinstance(node, ast.Call))
    listed = {call.id for call in calls if isinstance(call, ast.Name)}
    # Importing the whole package takes a minute, so each module is imported under empty parents.
    for folder in (root, root / "cutest", root / "cutest" / "_constrained_minimisation"):
        name = ".".join(["alone", *folder.relative_to(root).parts])
        sys.modules.setdefault(name, types.ModuleType(name)).__path__ = [str(folder)]
    return [
        _from_source(getattr(importlib.import_module(f"{name}.{node.module}"), alias.name)())
        for node in listing.body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name in listed and re.fullmatch(pattern, alias.name)
    ]


def _from_source(source: Any) -> Constrained:
    x0 = np.asarray(source.y0, float)
    bounds = (
        np.broadcast_to(b, x0.shape).astype(float) for b in source.bounds or (-np.inf, np.inf)
    )
    equal, unequal = (ravel_pytree(part)[0].size for part in source.constraint(jnp.asarray(x0)))
    return Constrained(
        type(source).__name__,
        lambda x: source.objective(x, source.args),
        lambda x: ravel_pytree(source.constraint(x))[0],
        x0,
        *bounds,
        np.zeros(equal + unequal),
        np.repeat([0, np.inf], [equal, unequal]),
    )
