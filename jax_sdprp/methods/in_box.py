"""For a small problem whose active set will not settle: a step that minimises the model in the box.

Masking H is not inverting the Hessian on the free set, and projection bends the path away from the
model's minimum. If the problem is ill-conditioned, that costs ten times the evaluations. So then:

1. Keep 2n pairs that are not masked. With A = WS in the terms of `memory.py`,

       H = VᵀH₀V + AᵀA = RRᵀ,  where  V = I - YᵀA  and  R = [Vᵀ√H₀, Aᵀ].

2. Hold the variables that are not free. To hold one is to project its row out of all the rows of R,
   after which RRᵀ is the inverse of the model's Hessian over the others.
3. Go along -RRᵀg as far as the first bound, and hold that variable too. Go on in the same way with
   what is left of g, until a step fits in the box.

That takes O(n³) operations, so it is used only once a solve has shown that it needs it. None
of it is in the pass. The loop pauses now and then to ask whether it is needed, and from then on
after every evaluation, so that this step can replace the direction that the pass has chosen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_sdprp.box import Box, Point
from jax_sdprp.branches import once_if
from jax_sdprp.methods import ring
from jax_sdprp.methods.base import PAUSE_MULTIPLE, Pause
from jax_sdprp.methods.scaling import Pair
from jax_sdprp.sharding import placed_like, replicated, vary_like
from jax_sdprp.vector import Vector, divide, every, reduce, small_product, times

SIZES = range(8, 46)  # with fewer it gains too little; with more, one kernel cannot hold the pairs
CHANGES = 4  # once round the ring, which is two events. After one, the active set has often settled
OVERSHOOT_ULPS = 4  # of a step to a bound, so that rounding does not leave it just short

Root = list[Array]  # R, as its two blocks


class Model(NamedTuple):
    a: Vector  # rings: the rows of A,
    y: Vector  # and of Y
    stored: Array  # pairs so far. Until it is in use, -1
    blocked: Array  # whether a new bound has cut the last step short


class _Path(NamedTuple):
    root: Root
    d: Array  # the step so far
    newton: Array  # the rest of it, if no more bounds were in the way
    going: Array  # whether a bound has stopped it
    to_hold: Array  # the mask of the variables that step 2 has yet to hold


def init(x: Vector) -> Model:
    empty = ring.empty(x, 2 * x.size)
    return Model(empty, empty, jnp.int32(-1), jnp.array(False))


def cleared(model: Model) -> Model:
    """As `init` gives it, with this one's batch axes and devices."""
    return jax.tree.map(jnp.zeros_like, model)._replace(stored=jnp.full_like(model.stored, -1))


def _reviews(wait: int) -> np.ndarray:
    """The counts of evaluations, a quarter apart, at which to ask whether the step is needed."""
    counts = PAUSE_MULTIPLE * np.unique(np.geomspace(1, 2**27, 85).astype(np.int32))
    return counts[counts >= wait]


def next_pause(model: Model, nfev: Array, wait: int) -> Array:
    reviews = _reviews(wait)
    review = jnp.min(jnp.where(reviews > nfev, reviews, reviews[-1] + jnp.ones_like(nfev)))
    return jnp.where(model.stored < 0, review, nfev + 1)


def review(model: Model, steps: Vector, age: Array, free: Vector, nfev: Array, wait: int) -> Model:
    """Put the step into use if it is needed, and out of use after a restart.

    `steps` is the ring with the last of `age` masked steps.
    """
    due = jnp.any(_reviews(wait) == nfev) & _is_unsettled(steps, age, free)
    in_use = (age >= len(steps.leaves[0])) & ((model.stored >= 0) | due)
    stored = jnp.where(in_use, jnp.maximum(model.stored, 0), -1)
    return model._replace(stored=stored, blocked=in_use & model.blocked)


def _is_unsettled(steps: Vector, age: Array, free: Vector) -> Array:
    """Whether variables start and stop moving, once round the ring, and some are held now."""
    # On an accelerator a rejected trial clears the oldest step, so the newest stands in for it.
    oldest = jax.lax.rem(age, jnp.int32(len(steps.leaves[0])))
    before = steps.map(lambda rows: jnp.roll(rows, 1, axis=0))
    moves = (rows != 0 for rows in ring.store(steps, ring.row(before, oldest), oldest).leaves)
    changes = sum(jnp.sum(m != jnp.roll(m, 1, axis=0), dtype=jnp.int32) for m in moves)
    return (changes >= CHANGES) & ~every(free)


def direction(
    model: Model, pause: Pause, free: Vector, box: Box, h0: Callable[[Vector], Vector], eps: float
) -> tuple[Vector, Array, Model]:
    """The step, if it is in use and x has just moved; whether that is so; and the new state.

    `h0` gives the entries of H₀, from the newest y.
    """

    def take(before: tuple[Vector, Model]) -> tuple[Vector, Model]:
        old, new, dtype = pause.old, pause.new, pause.new.f.dtype
        s_y, s_g = reduce(dtype, [(new.x - old.x) * g for g in (new.g - old.g, old.g)])
        s, y, scale = Pair.between(old, new, s_y, s_g, eps)
        model = _with_pair(before[1], s, y, scale > 0, dtype)
        d = _minimiser(model, pause.new, free, box, h0(y.where(free)))
        room = box.room(pause.new.x, d)
        blocked = ~every((abs(d) < room) | (room <= 0) | (abs(d) <= 0))
        return d, model._replace(blocked=blocked)

    taken = pause.stepped & (model.stored >= 0)
    d, model = once_if(taken, take, (pause.new.x.full(0), model))
    return d, taken, model


def _with_pair(model: Model, s: Vector, y: Vector, counts: Array, dtype: Any) -> Model:
    """The oldest pair gives way to the new one."""
    slot = jax.lax.rem(model.stored, jnp.int32(2 * s.size))
    (a_y,) = ring.dots(model.a, [y], dtype)
    a = (model.a - ring.outer(a_y, s)).where(model.stored > 0)
    stored = model.stored + counts.astype(jnp.int32)
    return model._replace(a=ring.store(a, s, slot), y=ring.store(model.y, y, slot), stored=stored)


def _minimiser(model: Model, point: Point, free: Vector, box: Box, h0: Vector) -> Vector:
    x, f, g, _ = point

    def flat(v: Vector, *rows: int) -> Array:
        leaves = (replicated(leaf).reshape(*rows, -1).astype(f.dtype) for leaf in v.leaves)
        return jnp.concatenate(list(leaves), -1)

    a_t, y_t = (flat(rows, 2 * x.size).T for rows in (model.a, model.y))
    v_t = jnp.eye(x.size, dtype=f.dtype) - small_product(a_t, y_t)
    root = [v_t * jnp.sqrt(flat(h0))[None], a_t]
    below, above = (flat(bound - x) for bound in box)
    d = _follow(root, flat(g.where(free)), below, above, flat(free) == 0)
    parts = jax.lax.split(d, [leaf.size for leaf in x.leaves])
    return Vector(
        placed_like(part.reshape(leaf.shape).astype(leaf.dtype), leaf)
        for part, leaf in zip(parts, x.leaves, strict=True)
    )


def _follow(root: Root, g: Array, below: Array, above: Array, held: Array) -> Array:
    """Steps 2 and 3, for a step that must lie between `below` and `above`."""
    overshoot = OVERSHOOT_ULPS * jnp.finfo(g.dtype).eps

    def leg(path: _Path) -> _Path:
        root, d, newton, _, to_hold = path
        bound = jnp.where(to_hold, 0, jnp.where(newton > 0, above, below))
        reach = jnp.where(to_hold, -1, divide(jnp.abs(bound - d), jnp.abs(newton), jnp.inf))
        first = jnp.argmin(reach)
        t, stopped = jnp.clip(_entry(reach, first), 0, 1), jnp.arange(len(g)) == first
        d = jnp.where(stopped & (t < 1), bound * (1 + overshoot), d + t * newton)
        root, shares = _hold(root, first, stopped)
        newton = (1 - t) * (newton - shares * _entry(newton, first))
        return _Path(root, d, newton, t < 1, to_hold & ~stopped)

    newton = -jnp.add(*(times(block, times(g, block)) for block in root))
    start = vary_like(_Path(root, jnp.zeros_like(g), newton, jnp.array(True), held))
    return jax.lax.while_loop(lambda path: path.going, leg, start).d


def _hold(root: Root, index: Array, mask: Array) -> tuple[Root, Array]:
    """R with the row of this index and mask projected out; and how much of it each row had."""
    row = [_entry(block, index) for block in root]
    products = times(root[0], row[0]) + times(root[1], row[1])
    shares = jnp.where(mask, 1, products * divide(1, _entry(products, index)))  # its own is 1
    pairs = zip(root, row, strict=True)
    return [block - shares[:, None] * part[None] for block, part in pairs], shares


def _entry(array: Array, index: Array) -> Array:
    """`array[index]`, also in a batch that is sharded."""
    return ring.row(Vector([array]), index).leaves[0]
