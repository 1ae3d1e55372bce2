"""Algorithm 8 in plain NumPy, with index sets, to compare the masked version with."""

import numpy as np


def algorithm_8(fun, grad, x0, lower, upper, steps, rho=0.29, delta=0.1, radius=1e-6):
    """The iterates, and the evaluations of f made by the time of each."""

    def move(x):
        return np.clip(x, lower, upper)

    x = move(x0)
    f, g = fun(x), grad(x)
    a = radius * np.linalg.norm(g)
    iterates, evaluations = [x], [1]
    last_free, last_g, last_d = None, None, None
    while len(iterates) <= steps and np.abs(np.clip(x - g, lower, upper) - x).max() > 1e-5:
        low = [i for i in range(len(x)) if x[i] <= lower[i] + a * g[i]]
        high = [i for i in range(len(x)) if x[i] >= upper[i] + a * g[i] and i not in low]
        free = [i for i in range(len(x)) if i not in low and i not in high]

        subspace = -g[free]
        if free == last_free:
            y = g[free] - last_g[free]
            denominator = min(1e20, max(1e-7, last_g[free] @ last_g[free]))
            subspace += (g[free] @ y * last_d - g[free] @ last_d * y) / denominator

        xi = 1.0
        for i, component in zip(free, subspace, strict=True):
            if component != 0:
                xi = min(xi, ((upper if component > 0 else lower)[i] - x[i]) / component)
        if xi < 1e-9:  # a free variable is on its bound, and rounding decides the counts from here
            break
        d = np.zeros_like(x)
        d[low], d[high], d[free] = (lower - x)[low], (upper - x)[high], xi * subspace

        alpha, count = 1.0, 1
        while (trial := fun(move(x + alpha * d))) > f - delta * alpha**2 * (d @ d):
            alpha, count = alpha * rho, count + 1
        last_free, last_g, last_d = free, g, subspace
        x, f = move(x + alpha * d), trial
        g = grad(x)
        iterates.append(x)
        evaluations.append(evaluations[-1] + count)
    return np.array(iterates), np.array(evaluations)
