"""Saved states. Earlier releases wrote the files beside this one: never write them again."""

import io
import json
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jax_sdprp import SDPRP, PaperSDPRP, init, load_state, optax_sdprp, save_state, step
from tests.support import all_methods, rosenbrock

HERE = Path(__file__).parent
PROBLEM = {"x0": [-1.2, 1.0, 0.0], "upper": [0.5, None, None], "max_steps": 100}
X0, UPPER = {"w": np.zeros((2, 3)), "b": np.float32(0)}, {"w": [9, 9, 3.5], "b": None}
ANSWER = [[0, 1, 2], [3, 4, 3.5]]


def fun(x):
    b = x["b"].astype(float)
    return jnp.sum(jnp.cosh(x["w"] - np.arange(6.0).reshape(2, 3))) + (b - 2) ** 4 + b**2


def finish(objective, state, **options):
    while not state.done:
        state = step(objective, state, **options)
    return state


def as_file(leaves):
    file = io.BytesIO()
    np.savez(file, *leaves)
    file.seek(0)
    return file


def format_1(name):
    stored = json.loads((HERE / "state_format_1_pytrees.json").read_text())[name]
    return [np.array(values, dtype) for dtype, values in stored]


FORMAT_2 = json.loads((HERE / "format_2" / "results.json").read_text())
both_layouts = pytest.mark.parametrize("layout", ["", "_leaves"], ids=["save_state", "np.savez"])


def format_2(name, layout, template, find=lambda state: state):
    """The loaded file, once its state is seen to have the result that its writer had."""
    loaded = load_state(HERE / "format_2" / f"{name}{layout}.npz", template)
    result = find(loaded).result
    for field, value in FORMAT_2[name].items():
        leaves = [leaf.tolist() for leaf in jax.tree.leaves(getattr(result, field))]
        assert leaves == (value if field == "x" else [value]), field
    return loaded


@all_methods
@pytest.mark.slow
def test_a_saved_solve_resumes_to_the_same_result(method, tmp_path):
    first = state = init(rosenbrock, method=method, **PROBLEM)
    for _ in range(5):
        state = step(rosenbrock, state, method=method)
    save_state(tmp_path / "state", state)
    np.savez(tmp_path / "leaves", *jax.tree.leaves(state))
    for name in ("state", "leaves"):
        chex.assert_trees_all_equal(load_state(tmp_path / name, first), state)
    resumed = finish(rosenbrock, load_state(tmp_path / "state", first), method=method)
    assert resumed.result.nit > state.result.nit == 5
    chex.assert_trees_all_equal(resumed, finish(rosenbrock, first, method=method))


@pytest.mark.slow
def test_any_leaves_and_bounds_come_back(tmp_path):
    def objective(x):
        return jnp.sum(x["a"] ** 2) + jnp.sum(x["b"] ** 2), jnp.ones(2, jnp.bfloat16)

    def start(key, **box):
        x0 = {"a": np.ones((50, 50)), "b": np.ones(2000), "key": jax.random.key(key), "link": abs}
        return init(objective, x0, **box, has_aux=True, method=SDPRP(0), tol=1.0)

    for box in ({"lower": -3.0}, {"lower": {"a": np.linspace(-2, 0, 50)}}):
        state = start(1, **box)
        save_state(tmp_path / "state.npz", state)
        loaded = load_state(tmp_path / "state.npz", start(2, lower=0))
        chex.assert_trees_all_equal_shapes(loaded.solver, state.solver)
        chex.assert_trees_all_equal(loaded.solver, state.solver)
        assert (loaded.x["key"], loaded.x["link"]) == (jax.random.key(1), abs)


STORED = {"memory=0": SDPRP(0), "memory=2": SDPRP(2), "paper": PaperSDPRP()}


@pytest.mark.parametrize("name", STORED)
def test_format_1_resumes_with_its_own_point_counters_box_and_limits(name):
    stored = json.loads((HERE / "state_format_1.json").read_text())[name]
    file = as_file(np.array(values, dtype) for dtype, values in stored.values())
    method = SDPRP(10) if name == "memory=2" else STORED[name]  # the size of the memory is free
    state = load_state(file, init(rosenbrock, [0.0, 0, 0], method=method))
    assert_array_equal(state.x, stored[".point.x.tree"][1])
    assert (state.result.nit, state.result.nfev) == (5, stored[".nfev"][1])
    assert state.result.fun == stored[".point.f"][1]
    last = finish(rosenbrock, state, method=method).result
    assert last.nit <= 100 and last.x[0] <= 0.5 and last.fun < state.result.fun
    if name != "paper":
        assert_allclose(last.x, [0.5, 0.25622, 0.06565], atol=1e-2)


@pytest.mark.slow
def test_format_1_with_a_pytree_aux_and_a_tolerance():
    def objective(x):
        return fun(x), {"total": x["w"].sum()}

    template = init(objective, X0, tol=1.0, has_aux=True)
    state = load_state(as_file(format_1("pytree")), template)
    assert state.result.nit == 3
    assert_allclose(
        [state.result.fun, state.result.aux["total"]], [fun(state.x), state.x["w"].sum()]
    )
    assert_allclose(finish(objective, state, has_aux=True).x["w"], ANSWER, atol=1e-4)


@pytest.mark.slow
def test_format_1_of_a_batch():
    template = jax.vmap(lambda u: init(fun, X0, upper={"w": u}, method=SDPRP(0)))(np.zeros(2))
    states = load_state(as_file(format_1("batch")), template)
    assert_array_equal(states.result.nit, [1, 1])
    for i, upper in enumerate([1, 2]):
        last = finish(fun, jax.tree.map(lambda leaf, i=i: leaf[i], states), method=SDPRP(0))
        assert_allclose(last.x["w"], np.minimum(ANSWER, upper), atol=1e-5)


@pytest.mark.parametrize("layout", [None, "", "_leaves"], ids=["1", "2", "2, by np.savez"])
@pytest.mark.slow
def test_the_optax_state_in_every_format(layout, tmp_path):
    solver = optax.chain(optax.identity(), optax_sdprp(upper=UPPER, method=SDPRP(0)))
    template = X0, solver.init(X0)
    if layout is None:
        params, state = load_state(as_file(format_1("optax")), template)
    else:
        params, state = format_2("optax", layout, template, lambda both: both[1][1].solver)
    save_state(tmp_path / "both.npz", (params, state))
    chex.assert_trees_all_equal(load_state(tmp_path / "both.npz", template), (params, state))
    assert optax.tree.get(state, "count") == 3
    for count in range(4, 60):
        updates, state = solver.update(params, state, params, value_fn=fun)
        params = optax.apply_updates(params, updates)
        assert count > 5 or state[1].solver.result.nit == count
    assert_allclose(params["w"], ANSWER, atol=1e-4)


@both_layouts
@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("name", ["default", "memory0", "paper"])
@pytest.mark.slow
def test_format_2_resumes_with_its_own_point_counters_box_and_limits(name, tol, layout):
    method = {"default": SDPRP(10), "memory0": SDPRP(0), "paper": PaperSDPRP()}[name]
    template = init(rosenbrock, [0.0, 0, 0], method=method, tol=tol and 1.0)
    state = format_2(name + "_tol" * bool(tol), layout, template)
    assert state.solver.limits == (tol or 1e-5, 100, 20_000)
    assert_array_equal(state.solver.box.upper.leaves[0], [0.5, np.inf, np.inf])
    last = finish(rosenbrock, state, method=method).result
    assert last.nit <= 100 and last.fun < state.result.fun
    if name != "paper":
        assert last.success
        assert_allclose(last.x, [0.5, 0.25622, 0.06565], atol=1e-2)
    with pytest.raises(ValueError, match="tol=None"):
        format_2(name + "_tol" * (not tol), layout, template)


@both_layouts
@pytest.mark.slow
def test_format_2_of_a_pytree_a_batch_and_a_solve_that_was_cut_short(layout):
    def objective(x):
        return fun(x), {"total": x["w"].sum()}

    state = format_2("pytree", layout, init(objective, X0, has_aux=True))
    assert_allclose(state.result.aux["total"], state.x["w"].sum())
    assert_allclose(finish(objective, state, has_aux=True).x["w"], ANSWER, atol=1e-4)

    template = jax.vmap(lambda u: init(fun, X0, upper={"w": u}, method=SDPRP(0)))(np.zeros(2))
    second = jax.tree.map(lambda leaf: leaf[1], format_2("batch", layout, template))
    assert_allclose(finish(fun, second, method=SDPRP(0)).x["w"], np.minimum(ANSWER, 2), atol=1e-5)

    state = format_2("cut_short", layout, init(rosenbrock, [0.0, 0, 0], method=SDPRP(0)))
    assert state.done and "cut short" in state.result.message


@both_layouts
@pytest.mark.slow
def test_format_2_of_a_model_whose_dropout_rate_was_then_a_variable(layout):
    def objective(m):
        return jnp.sum(jnp.cosh(m["a"](m["w"]) - np.arange(3.0))) + (m["z"] - 1) ** 4

    x0 = {"a": eqx.nn.Dropout(0.25, inference=True), "w": np.zeros(3), "z": np.zeros(())}
    state = format_2("layer", layout, init(objective, x0, method=SDPRP(0)))
    assert_allclose(objective(state.x), state.result.fun, rtol=1e-14)
    last = finish(objective, state, method=SDPRP(0)).x
    assert last["a"].p == 0.25
    assert_allclose(last["w"], [0, 1, 1.5], atol=1e-5)


def test_what_is_saved_beside_a_state_comes_back_whole(tmp_path, float32):
    state = init(rosenbrock, method=SDPRP(0), **PROBLEM)
    beside = {"stamp": 1_797_759_000_123_456_789, "sums": np.array([0.1, 1e300]), "run": "σ = 0.25"}
    beside |= {"day": np.datetime64("2026-01-31"), "tags": np.array(["a", "long"])}
    template = {"stamp": 0, "sums": np.zeros(2), "run": "", "tags": np.array(["", ""])}
    save_state(tmp_path / "state.npz", (state, beside))
    _, loaded = load_state(tmp_path / "state.npz", (state, beside | template))
    for name, value in beside.items():
        assert_array_equal(loaded[name], value, strict=True)


def test_a_bad_file_is_named_for_what_it_is(tmp_path):
    state, path = init(rosenbrock, method=SDPRP(0), **PROBLEM), tmp_path / "state.npz"
    save_state(path, state)
    whole, arrays, leaves = path.read_bytes(), dict(np.load(path)), jax.tree.leaves(state)

    def refused(message, template=state):
        with pytest.raises(ValueError, match=message):
            load_state(path, template)

    refused("fits the template", init(rosenbrock, method=SDPRP(10), **PROBLEM))
    refused(r"shape \(3,\) there", init(rosenbrock, [0.0, 0.0], method=SDPRP(0)))
    for content in (whole[: len(whole) // 2], b"", b"x,y\n1,2\n"):
        path.write_bytes(content)
        refused("truncated or damaged, or is not")
    for foreign in ({"weights": np.ones(3)}, {"arr_0": np.ones(3)}, {"arr_0": np.int32(1)}):
        np.savez(path, **foreign)
        refused("is not a jax-sdprp state")
    np.savez(path, **arrays | {"jax_sdprp_format": 6})
    refused("format 6, which is newer")
    np.savez(path, 6, *leaves[1:])
    refused("format 6, which is newer")
    with pytest.raises(TypeError, match="state must come from init"):
        save_state(path, state.x)
    with pytest.raises(TypeError, match="Only arrays can be saved"):
        save_state(path, (state, rosenbrock))


def test_an_interrupted_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def interrupted(stream, **_):
        stream.write(b"half")
        raise KeyboardInterrupt

    state, path = init(rosenbrock, method=SDPRP(0), **PROBLEM), tmp_path / "state.npz"
    save_state(path, state)
    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        save_state(path, step(rosenbrock, state, method=SDPRP(0)))
    assert list(tmp_path.iterdir()) == [path]
    chex.assert_trees_all_equal(load_state(path, state), state)
