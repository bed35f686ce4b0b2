"""Three held-out models: tune nothing on them. search.py makes their fronts."""

import jax
import jax.numpy as jnp
import numpy as np
from real import Task

from .stating import march, model


def seepage() -> Task:
    """The conductivities of 36 cells of ground, from four pumping tests: misfit against roughness."""
    rng, cell, wells = np.random.default_rng(41), np.arange(36).reshape(6, 6), np.eye(36)[:, [7, 10, 25, 28]]
    a, b = np.r_[cell[:-1].ravel(), cell[:, :-1].ravel()], np.r_[cell[1:].ravel(), cell[:, 1:].ravel()]
    across, shore = np.eye(36)[a] - np.eye(36)[b], np.isin(cell % 6, (0, 5)).ravel()

    def heads(k):
        between = 2 / (1 / k[a] + 1 / k[b])
        return jnp.linalg.solve(across.T @ (between[:, None] * across) + jnp.diag(2 * k * shore), wells)[::2]

    row, column = np.divmod(np.arange(36), 6)
    true = np.exp(1.2 * np.sin(0.9 * row + 0.5 * column) - 1.5 * (row == column) + rng.normal(0, 0.3, 36))
    seen = np.log(np.asarray(heads(jnp.asarray(true, "float32")), float)).round(2) + rng.normal(
        0, 0.05, (18, 4)
    )

    def objectives(k):
        misfit, roughness = ((jnp.log(heads(k)) - seen) ** 2).mean(), ((across @ jnp.log(k)) ** 2).mean()
        return jnp.stack([misfit, roughness + 1e-4]) ** 0.5

    return model(objectives, [("log", 0.02, 50, 36)], "black box", 20_000)


def reactor() -> Task:
    """24 feeds and 24 jacket temperatures of a batch: product against waste and energy, with no runaway."""

    def rates(y, u):
        (a, b, _, heat), (feed, jacket) = y, u
        first, second = 2 * jnp.exp(8 - 8 / heat) * a, 0.4 * jnp.exp(14 - 14 / heat) * b
        warming = 0.4 * first + 2 * (jacket - heat) - 0.3 * feed * (heat - 0.9)
        return jnp.stack([feed - first, first - second, second, warming])

    def states(x):
        return march(rates, [0, 0, 0, 0.9], jnp.repeat(x.reshape(2, 24).T, 4, axis=0), 1 / 48)[3::4]

    def objectives(x):
        _, product, waste, _ = states(x)[-1]
        return jnp.stack([-product, waste + 3 * ((x[24:] - 0.9) ** 2).mean()])

    def constraints(x):
        a, _, _, heat = states(x).T
        return jnp.append(heat + 0.4 * a - 1.25, a[-1] - 0.08)  # the heat if cooling failed, and what is left

    return model(
        objectives, [("real", 0, 3, 24), ("real", 0.6, 1.3, 24)], "gradients", constraints=constraints
    )


def windfarm() -> Task:
    """Where 8 turbines stand, apart from each other and from a house: power lost in wakes against cable."""
    angle, often = np.radians([10, 55, 100, 170, 215, 320]), np.array([0.3, 0.2, 0.1, 0.15, 0.15, 0.1])
    along, across = np.array([np.cos(angle), np.sin(angle)]), np.array([-np.sin(angle), np.cos(angle)])
    (i, j), others = np.triu_indices(8, 1), 1 - np.eye(8)[..., None]

    def objectives(x):
        sites = x.reshape(8, 2)
        behind, aside = (sites[:, None] - sites) @ along, (sites[:, None] - sites) @ across
        width = 0.5 + 0.08 * jax.nn.softplus(behind)
        wake = 0.12 / width**2 * jnp.exp(-0.5 * (aside / width) ** 2) * jax.nn.sigmoid(4 * behind) * others
        power = ((1 - wake).prod(1) ** 3).mean(0) @ often
        return jnp.stack([1 - power, (((sites - np.array([3, 4])) ** 2).sum(1) + 0.25) ** 0.5 @ np.ones(8)])

    def constraints(x):
        sites = x.reshape(8, 2)
        return jnp.append(
            4 - ((sites[i] - sites[j]) ** 2).sum(1), 4 - ((sites - np.array([7, 6])) ** 2).sum(1)
        )

    return model(objectives, [("real", 0, 12, 16)], "formulas", constraints=constraints)


MODELS = [seepage, reactor, windfarm]
