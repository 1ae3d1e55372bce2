"""Formats 3 and 4, as commits ce68a08 and fccc53f saved them. Never write those files again.

`results.json` has each state's result when it was saved, and the result with which that commit
finished the solve. All but `ended` were saved in mid-solve.
"""

import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jax_sdprp import SDPRP, PaperSDPRP, Status, init, load_state, optax_sdprp, save_state, step
from jax_sdprp.storage.held import FORMAT

FOLDERS = {version: Path(__file__).parent / f"format_{version}" for version in (3, 4)}
RECORDS = {v: json.loads((folder / "results.json").read_text()) for v, folder in FOLDERS.items()}
ADDED_SINCE = {3: (".model.", ".last_fall."), 4: (".last_fall.",)}


def bowl(x):
    """Its minimum is at (1, 2, 3), and a bound on the last variable does not move the others."""
    u, v, w = x[0] - 1, x[1] - 2, x[2] - 3
    return jnp.cosh(u) + 2 * jnp.cosh(v) + 3 * (u - v) ** 2 + jnp.cosh(w)


def bowl_of_leaves(x):
    return bowl(jnp.append(x["w"], x["b"].astype(float))), {"total": x["w"].sum()}


def stiff(x):
    """No float32 makes the first term's gradient small, while the others still have far to go."""
    return 1e9 * (x[0] - 1 - 3e-8) ** 2 + 100 * (x[2] - x[1] ** 2) ** 2 + (1 - x[1]) ** 2


def chain(x):
    """Enough variables for the pairs that format 4 added."""
    return jnp.sum(jnp.cosh(x - 1)) + 3 * jnp.sum(jnp.diff(x) ** 2)


class Solve(NamedTuple):
    """A solve by `init` and `step`."""

    method: Any = None
    tol: float | None = None
    fun: Any = bowl
    x0: Any = (-1.0, 4.0, 0.5)
    upper: Any = (np.inf, 9.0, 2.5)
    answer: Any = (1, 2, 2.5)
    has_aux: bool = False
    x64: bool = True

    def start(self, x0, upper, **limits):
        options = {"method": self.method, "tol": self.tol, "has_aux": self.has_aux}
        return init(self.fun, x0, upper=upper, **options, **limits)

    def advance(self, state):
        return step(self.fun, state, method=self.method, has_aux=self.has_aux)

    def result(self, state):
        return state.result


class Batch(Solve):
    def start(self, x0, upper, **limits):
        return jax.vmap(lambda x0, upper: Solve.start(self, x0, upper, **limits))(x0, upper)

    def advance(self, state):
        return jax.vmap(lambda state: Solve.advance(self, state))(state)


class Optax(Solve):
    """The parameters are saved beside the state."""

    def start(self, x0, upper, **limits):
        return x0, optax_sdprp(upper=upper).init(x0)

    def advance(self, both):
        params, state = both
        solver = optax_sdprp(upper=np.array(self.upper))
        updates, state = solver.update(params, state, params, value_fn=self.fun)
        return optax.apply_updates(params, updates), state

    def result(self, both):
        return both[1].solver.result


SOLVES = {
    "default": Solve(),
    "default_tol": Solve(tol=1e-6),
    "memory0": Solve(SDPRP(0)),
    "paper": Solve(PaperSDPRP()),
    "paper_tol": Solve(PaperSDPRP(), 1e-4),
    "ended": Solve(),
    "preconditioner": Solve(SDPRP(2, np.array([0.2, 0.1, 1.0]))),
    "pytree": Solve(
        fun=bowl_of_leaves,
        x0={"w": np.array([[-1.0], [4.0]]), "b": np.float32(0.5)},
        upper={"w": 9.0, "b": 2.5},
        answer={"w": [[1], [2]], "b": 2.5},
        has_aux=True,
    ),
    "batch": Batch(
        x0=((-1.0, 4.0, 0.5), (3.0, 0.0, 1.0)),
        upper=((9.0, 9.0, 2.5), (9.0, 9.0, 9.0)),
        answer=((1, 2, 2.5), (1, 2, 3)),
    ),
    "optax": Optax(),
    "twelve": Solve(fun=chain, x0=np.linspace(-2, 3, 12), upper=0.5, answer=np.full(12, 0.5)),
    "twelves": Batch(
        fun=chain,
        x0=np.linspace([-2, 3], [3, -1], 12).T,
        upper=np.array([0.5, 9.0]),
        answer=np.array([[0.5] * 12, [1.0] * 12]),
    ),
    "frozen": Solve(fun=stiff, x0=np.float32([0, -1.2, 1]), upper=9.0, answer=(1, 1, 1), x64=False),
}


def arrays(tree):
    """The tree, with each tuple of numbers as one array."""
    return jax.tree.map(np.array, tree, is_leaf=lambda node: isinstance(node, tuple))


def figures(result):
    fields = ("x", "fun", "nit", "nfev", "njev", "status")
    return {name: [a.tolist() for a in jax.tree.leaves(getattr(result, name))] for name in fields}


def finish(solve, state):
    for _ in range(500):
        if np.all(solve.result(state).success):
            return solve.result(state)
        state = solve.advance(state)
    pytest.fail(solve.result(state).message)


def written(write, *what):
    file = io.BytesIO()
    write(file, *what)
    file.seek(0)
    return file


def is_old(name, version):
    return not any(part in name for part in ADDED_SINCE[version])


def assert_same_arrays(file, expected_file, version):
    """But for the version, and what has been added since."""
    with np.load(file) as found, np.load(expected_file) as expected:
        assert {name for name in found if is_old(name, version)} == set(expected)
        for name, array in expected.items():
            is_version = name.endswith(("version", "format"))
            wanted = np.full_like(array, FORMAT) if is_version else array
            assert_array_equal(found[name], wanted, name, strict=True)


@pytest.fixture(params=[3, 4])
def version(request):
    return request.param


@pytest.fixture(
    params=[
        name if name in ("default", "twelve") else pytest.param(name, marks=pytest.mark.slow)
        for name in SOLVES
    ]
)
def name(request):
    with jax.enable_x64(SOLVES[request.param].x64):
        yield request.param


@pytest.fixture(params=["", "_leaves"], ids=["save_state", "np.savez"])
def state(name, version, request):
    """The file, loaded with a template that has another start, box and limits."""
    solve = SOLVES[name]
    template = solve.start(*jax.tree.map(lambda a: a + 1, [arrays(solve.x0), arrays(solve.upper)]))
    return load_state(FOLDERS[version] / f"{name}{request.param}.npz", template)


@pytest.mark.slow
def test_it_loads_whole_and_is_saved_again_whole(name, version, state):
    assert figures(SOLVES[name].result(state)) == RECORDS[version][name]["saved"]
    assert_same_arrays(written(save_state, state), FOLDERS[version] / f"{name}.npz", version)
    named = ((jax.tree_util.keystr(path), a) for path, a in jax.tree.leaves_with_path(state))
    leaves = (
        jnp.full_like(a, version) if at.endswith(".version") else a
        for at, a in named
        if is_old(at, version)
    )
    assert_same_arrays(written(np.savez, *leaves), FOLDERS[version] / f"{name}_leaves.npz", version)


def test_leaves_that_nothing_was_added_to_still_step_without_load_state(version):
    solve = SOLVES["default_tol"]
    with np.load(FOLDERS[version] / "default_tol_leaves.npz") as file:
        leaves = [jnp.asarray(file[f"arr_{i}"]) for i in range(len(file))]
    structure = jax.tree.structure(solve.start(arrays(solve.x0), arrays(solve.upper)))
    assert_allclose(finish(solve, jax.tree.unflatten(structure, leaves)).x, solve.answer, atol=1e-4)


def test_it_resumes_to_the_answer_at_about_the_recorded_cost(name, version, state):
    solve, record = SOLVES[name], RECORDS[version][name]
    assert np.all((solve.result(state).status == Status.RUNNING) == (name != "ended"))
    result = finish(solve, state)
    jax.tree.map(lambda x, answer: assert_allclose(x, answer, atol=1e-4), result.x, solve.answer)
    (before,), (after,) = record["saved"]["nfev"], record["finished"]["nfev"]
    more, recorded = np.subtract(result.nfev, before), np.subtract(after, before)
    # Rounding changes the path, and in float32 the number of precision checks.
    assert np.all(more >= 0) and np.all(more <= recorded * (1.5 if solve.x64 else 3))


def test_the_frozen_file_holds_a_frozen_variable(version):
    with np.load(FOLDERS[version] / "frozen.npz") as file:
        assert 0 < file["state.solver.audit.frozen.0"].sum() < 3
