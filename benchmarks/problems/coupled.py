"""Problems of moderate size whose constraints are coupled, written as users write them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems import applications, trajectories
from benchmarks.problems.constrained import Constrained

INF = np.inf


def waypoints(count: int = 40) -> Constrained:
    """The shortest even path from (0, 0) to (10, 0), clear of four discs."""
    centres = np.array([[2, 0.2], [4.5, -0.5], [6.5, 0.6], [8.3, -0.1]])
    radii, x0 = np.array([0.8, 1.0, 0.9, 0.6]), np.linspace([0, 0], [10, 0], count + 2)[1:-1]

    def energy(x: jax.Array) -> jax.Array:
        path = jnp.concatenate([np.zeros((1, 2)), x.reshape(-1, 2), np.array([[10.0, 0]])])
        return jnp.sum(jnp.diff(path, axis=0) ** 2)

    def distances(x: jax.Array) -> jax.Array:
        return jnp.linalg.norm(x.reshape(-1, 1, 2) - centres[None], axis=-1).ravel()

    free, least = np.full(2 * count, INF), np.tile(radii, count)
    return Constrained("Waypoints", energy, distances, x0.ravel(), -free, free, least, least + INF)


def power_flow(buses: int = 14) -> Constrained:
    """The cheapest generation on a ring with chords, under the AC equations, from a flat start."""
    rng, at = np.random.default_rng(0), np.arange(buses)
    lines = np.c_[np.r_[at, at[::3]], np.r_[at + 1, at[::3] + 5] % buses]
    incidence = np.eye(buses)[lines[:, 0]] - np.eye(buses)[lines[:, 1]]
    admittances = 1 / (
        rng.uniform(0.01, 0.05, len(lines)) + 1j * rng.uniform(0.08, 0.2, len(lines))
    )
    matrix = incidence.T @ (admittances[:, None] * incidence)
    loads, plants = rng.uniform(0.1, 0.5, buses), np.eye(buses)[:, ::4]
    count = plants.shape[1]
    prices = rng.uniform(1000, 3000, count)

    def cost(x: jax.Array) -> jax.Array:
        power = x[2 * buses : 2 * buses + count]
        return prices @ power + 400 * power @ power

    def rows(x: jax.Array) -> jax.Array:
        volts, angles, power, reactive = jnp.split(x, np.cumsum([buses, buses, count]))
        sin, cos = (f(angles[:, None] - angles[None]) for f in (jnp.sin, jnp.cos))
        active = volts * ((matrix.real * cos + matrix.imag * sin) @ volts)
        idle = volts * ((matrix.real * sin - matrix.imag * cos) @ volts)
        across = incidence @ (volts * jnp.cos(angles)), incidence @ (volts * jnp.sin(angles))
        currents = abs(admittances) ** 2 * (across[0] ** 2 + across[1] ** 2)
        return jnp.concatenate([plants @ power - active, plants @ reactive - idle, currents])

    sizes = [buses, 1, buses - 1, count, count]
    x0, lower = np.repeat([1.0, 0, 0, 0.5, 0], sizes), np.repeat([0.94, 0, -INF, 0, -1], sizes)
    upper, demand = np.repeat([1.06, 0, INF, 2.5, 1], sizes), np.r_[loads, 0.3 * loads]
    limits = np.r_[demand, np.full(len(lines), -INF)], np.r_[demand, np.full(len(lines), 0.3)]
    return Constrained("Power flow", cost, rows, x0, lower, upper, *limits)


def qp_layer(count: int) -> tuple[Callable[..., Constrained], list[np.ndarray]]:
    """A layer's QPs, which share their matrices: a builder, and the linear term of each."""
    hessian, matrix, least, most = qp_matrices()
    size = len(hessian)
    free = np.full(size, INF)

    def build(linear: jax.Array) -> Constrained:
        def objective(x: jax.Array) -> jax.Array:
            return x @ (hessian @ x) / 2 + linear @ x

        x0 = np.zeros(size)
        return Constrained("QP", objective, lambda x: matrix @ x, x0, -free, free, least, most)

    return build, [3 * np.random.default_rng(1).standard_normal((count, size))]


def qp_matrices(
    size: int = 30, equalities: int = 8, inequalities: int = 40
) -> tuple[np.ndarray, ...]:
    """The Hessian, the rows' matrix, and their limits. The equalities come first."""
    rng = np.random.default_rng(0)
    root, matrix = (
        rng.standard_normal((size, size)),
        rng.standard_normal((equalities + inequalities, size)),
    )
    most = (
        matrix @ rng.standard_normal(size) + np.r_[np.zeros(equalities), rng.random(inequalities)]
    )
    least = np.r_[most[:equalities], np.full(inequalities, -INF)]
    return root @ root.T / size + 0.01 * np.eye(size), matrix, least, most


def one_qp() -> Constrained:
    build, (linear,) = qp_layer(1)
    return build(linear[0])


def cvar(assets: int = 12, scenarios: int = 100) -> Constrained:
    """The portfolio with the least mean loss in its worst tenth of scenarios: a linear program."""
    rng = np.random.default_rng(0)
    means, market = np.linspace(0.002, 0.012, assets), rng.standard_normal((scenarios, 1))
    returns = means + 4 * means * (market + rng.standard_t(5, (scenarios, assets)))

    def risk(x: jax.Array) -> jax.Array:
        return x[assets] + jnp.mean(x[assets + 1 :]) / 0.1

    def rows(x: jax.Array) -> jax.Array:
        weights, threshold, excess = x[:assets], x[assets], x[assets + 1 :]
        totals = jnp.stack([jnp.sum(weights), means @ weights])
        return jnp.concatenate([totals, excess + threshold + returns @ weights])

    sizes = [assets, 1, scenarios]
    box = np.repeat([0, -INF, 0], sizes), np.repeat([0.4, INF, INF], sizes)
    limits = np.r_[1, 0.007, np.zeros(scenarios)], np.r_[1, np.full(scenarios + 1, INF)]
    return Constrained("CVaR", risk, rows, np.repeat([1 / assets, 0, 0], sizes), *box, *limits)


def truss(bays: int = 4) -> Constrained:
    """The lightest steel cantilever within limits on stress and deflection, in SI units."""
    nodes = np.array([[bay, level] for bay in range(bays + 1) for level in (0, 1)], float)
    pattern = np.array([[0, 2], [1, 3], [0, 3], [1, 2], [2, 3]])
    bars = np.concatenate([pattern + 2 * bay for bay in range(bays)])
    spans = nodes[bars[:, 1]] - nodes[bars[:, 0]]
    lengths, ends = np.linalg.norm(spans, axis=1), np.eye(len(nodes))
    along = (ends[bars[:, 1]] - ends[bars[:, 0]])[:, :, None] * (spans / lengths[:, None])[:, None]
    stretch = along.reshape(len(bars), -1)[:, 4:]  # the first two nodes are fixed to a wall
    load = np.tile([0, -2e4, 0, 0], bays)

    def rows(areas: jax.Array) -> jax.Array:
        stiffness = stretch.T @ ((2e11 * areas / lengths)[:, None] * stretch)
        motion = jnp.linalg.solve(stiffness, load)
        return jnp.concatenate([2e11 * (stretch @ motion) / lengths, motion[1::2]])

    most, areas = np.repeat([1.6e8, 0.012], [len(bars), 2 * bays]), np.full(len(bars), 1e-3)
    return Constrained(
        "Truss", lambda a: 7850 * lengths @ a, rows, areas, areas / 50, areas * 10, -most, most
    )


def transport(sources: int = 10, sinks: int = 14) -> Constrained:
    """Optimal transport between two sets of points. One of its equalities is redundant."""
    rng = np.random.default_rng(0)
    costs = np.sum((rng.random((sources, 1, 2)) - rng.random((1, sinks, 2))) ** 2, -1).ravel()
    masses = np.r_[rng.dirichlet(np.full(sources, 5)), rng.dirichlet(np.full(sinks, 5))]

    def marginals(x: jax.Array) -> jax.Array:
        plan = x.reshape(sources, sinks)
        return jnp.concatenate([plan.sum(1), plan.sum(0)])

    zeros = np.zeros(sources * sinks)
    return Constrained(
        "Transport", lambda x: costs @ x, marginals, zeros, zeros, zeros + INF, masses, masses
    )


def monotone_fit(size: int = 150) -> Constrained:
    """A ramp that is flat for its noise, so that long blocks are pooled."""
    y = np.linspace(0, 1, size) + 0.3 * np.random.default_rng(0).standard_normal(size)
    return applications.monotone_fit(size)._replace(objective=lambda x: jnp.sum((x - y) ** 2), x0=y)


def chain(links: int = 30) -> Constrained:
    """A hanging chain of rigid links, one and a half times as long as its span."""
    x0 = np.linspace([0, 0], [1, 0.2], links + 1)[1:-1]
    x0[:, 1] -= x0[:, 0] * (1 - x0[:, 0])

    def lengths(x: jax.Array) -> jax.Array:
        joints = jnp.concatenate([np.zeros((1, 2)), x.reshape(-1, 2), np.array([[1, 0.2]])])
        return jnp.sum(jnp.diff(joints, axis=0) ** 2, axis=1)

    free, each = np.full(x0.size, INF), np.full(links, (1.5 / links) ** 2)
    return Constrained(
        "Chain", lambda x: jnp.sum(x[1::2]), lengths, x0.ravel(), -free, free, each, each
    )


def calibration(size: int = 120) -> Constrained:
    """Survey weights of the least entropy distance that meet totals of raw, correlated columns."""
    rng = np.random.default_rng(0)
    age, region = rng.uniform(18, 80, size), np.eye(4)[rng.integers(4, size=size)]
    columns = np.c_[np.ones(size), region, age, age**2, rng.lognormal(10, 0.5, size)].T
    totals, design = columns @ (100 * rng.lognormal(0, 0.4, size)), np.full(size, 100.0)

    def distance(w: jax.Array) -> jax.Array:
        return jnp.sum(w * jnp.log(w / 100) - w + 100)

    box = design * 0.3, design * 3
    return Constrained("Calibration", distance, lambda w: columns @ w, design, *box, totals, totals)


def totals(size: int, count: int) -> Constrained:
    """The same for any number of totals, of columns that share a common factor."""
    rng, design = np.random.default_rng(0), np.full(size, 100.0)
    columns = 1 + rng.standard_normal(size) + 0.5 * rng.standard_normal((count, size))
    sums = columns @ (design * rng.lognormal(0, 0.4, size))
    return calibration(size)._replace(rows=lambda w: columns @ w, least=sums, most=sums)


# The constants of the interior-point method were chosen on the first list.
TUNING = [trajectories.pendulum, trajectories.rocket, trajectories.vehicle, trajectories.reactor]
TUNING += [power_flow, one_qp, transport, chain]
HELD_OUT = [trajectories.cart_pole, trajectories.van_der_pol, trajectories.drone, waypoints]
HELD_OUT += [cvar, truss, monotone_fit, calibration]
