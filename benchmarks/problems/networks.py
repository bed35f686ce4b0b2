"""Problems whose variables are a network's weights, and the loops that a JAX user would write for them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import jmopso

EVALUATIONS = 25_000


class Task(NamedTuple):
    objectives: Callable  # two, minimised
    init: Callable  # from a key to freshly initialised weights
    reference: list[float]  # of the hypervolume
    sampled: Callable | None = None  # of weights and a key: the objectives on a minibatch, for the solver
    units: tuple = (
        1,
        1,
    )  # jmopso sees the objectives times these, and the loops by hand see them as they are


def layers(*sizes):
    def init(key):
        keys = jax.random.split(key, len(sizes) - 1)
        return [
            {"w": jax.random.uniform(k, (a, b), minval=-1) / a**0.5, "b": jnp.zeros(b)}
            for k, a, b in zip(keys, sizes, sizes[1:], strict=False)
        ]

    return init


def apply(net, x):
    for layer in net[:-1]:
        x = jnp.tanh(x @ layer["w"] + layer["b"])
    return x @ net[-1]["w"] + net[-1]["b"]


def pendulum() -> Task:
    """A policy of 1,841 weights swings a pendulum up from four angles: its error against its effort."""

    def objectives(net):
        def tick(state, _):
            angle, speed = state
            torque = 2 * jnp.tanh(apply(net, jnp.stack([jnp.cos(angle), jnp.sin(angle), speed / 8], 1))[:, 0])
            speed = (speed + 0.05 * (15 * jnp.sin(angle) + 3 * torque)).clip(-8, 8)
            angle += 0.05 * speed
            return (angle, speed), jnp.stack([1 - jnp.cos(angle), torque**2]).mean(1)

        return jax.lax.scan(tick, (jnp.array([3.0, -2.0, 1.0, -2.8]), jnp.zeros(4)), length=100)[1].mean(0)

    return Task(objectives, layers(3, 40, 40, 1), [1.6, 2.0])


def fairness() -> Task:
    """A classifier of 4,801 weights, on minibatches of 128: its log loss against the gap between groups."""
    rng = np.random.default_rng(0)
    group = np.arange(4096) % 2
    x = jnp.asarray(rng.normal(size=(4096, 8)) + 0.8 * group[:, None] * rng.normal(size=8), jnp.float32)
    y = jnp.sin(x[:, 0] * x[:, 1]) + 0.5 * x[:, 2] + 1.5 * group + 0.3 * rng.normal(size=4096) > 0.6

    def on(rows, net):  # the groups alternate
        logit = apply(net, x[rows])[:, 0]
        score = jax.nn.sigmoid(logit).reshape(-1, 2).mean(0)
        return jnp.stack(
            [optax.sigmoid_binary_cross_entropy(logit, y[rows]).mean(), abs(score[1] - score[0])]
        )

    def sampled(net, key):
        return on((2 * jax.random.randint(key, (64, 2), 0, 2048) + jnp.arange(2)).ravel(), net)

    return Task(lambda net: on(jnp.arange(4096), net), layers(8, 64, 64, 1), [0.7, 0.7], sampled)


def autoencoder() -> Task:
    """A ReLU autoencoder of 16,704 weights, on minibatches of 64: its error against the size of its code."""
    rng = np.random.default_rng(0)
    sources = rng.laplace(size=(2048, 12)) * (rng.random((2048, 12)) < 0.3) * np.linspace(1, 0.2, 12)
    data = np.tanh(sources @ rng.normal(size=(12, 48)) / 2)
    data = jnp.asarray(data / data.std(), jnp.float32)

    def on(rows, net):
        x = data[rows]
        code = jax.nn.relu(x @ net[0]["w"] + net[0]["b"][None]) @ net[1]["w"] + net[1]["b"][None]
        # The code is noisy, so that shrinking it loses information.
        hidden = jax.nn.relu((code + 0.1 * noise[rows]) @ net[2]["w"] + net[2]["b"][None])
        return jnp.stack([jnp.mean((hidden @ net[3]["w"] + net[3]["b"][None] - x) ** 2), abs(code).mean()])

    def sampled(net, key):
        return on(jax.random.randint(key, (64,), 0, 2048), net)

    noise = jnp.asarray(rng.normal(size=(2048, 16)), jnp.float32)
    init = layers(48, 128, 16, 128, 48)
    return Task(lambda net: on(jnp.arange(2048), net), init, [1.1, 0.5], sampled, units=(1e4, 1e-3))


TASKS = {"pendulum": pendulum, "fairness": fairness, "autoencoder": autoencoder}


def volume(task, nets):
    """Of at most 100 stacked networks, by their exact objectives."""
    f = np.asarray(jax.lax.map(task.objectives, nets), float)
    assert len(f) <= 100
    return moocore.hypervolume(f[np.isfinite(f).all(1)], ref=task.reference)


def by_hand(task, key, gradients):
    """Twelve snapshots of each of eight weighted sums, by Adam or by an evolution strategy.

    A gradient counts as 3 evaluations.
    """
    unravel = ravel_pytree(task.init(key))[1]
    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adam(0.01)) if gradients else optax.adam(0.05)

    def chain(key, weight):
        def total(x, key):
            f = task.sampled(unravel(x), key) if task.sampled else task.objectives(unravel(x))
            return f[0] + weight * f[1]

        def step(carry, key):
            x, state = carry
            if gradients:
                gradient = jax.grad(total)(x, key)
            else:
                noise = jax.random.normal(jax.random.fold_in(key, 1), (16, x.size))
                noise = jnp.concatenate([noise, -noise])
                gradient = (
                    jax.vmap(total, (0, None))(x + 0.1 * noise, key).argsort().argsort() / 31 - 0.5
                ) @ noise
            update, state = optimizer.update(gradient, state)
            return (x + update, state), None

        def stretch(carry, keys):
            carry = jax.lax.scan(step, carry, keys)[0]
            return carry, carry[0]

        x, steps = ravel_pytree(task.init(key))[0], EVALUATIONS // 96 // (3 if gradients else 32)
        return jax.lax.scan(stretch, (x, optimizer.init(x)), jax.random.split(key, (12, steps)))[1]

    x = jax.vmap(chain)(jax.random.split(key, 8), jnp.geomspace(0.02, 2, 8))
    return jax.vmap(unravel)(x.reshape(96, -1))


def make_problem(task: Task, *, gradients: bool, bound: float = 10) -> jmopso.Problem:
    lower = jax.tree.map(
        lambda leaf: np.full(leaf.shape, -bound, np.float32), jax.eval_shape(task.init, jax.random.key(0))
    )

    def objectives(net, key=None):
        return (task.objectives(net) if key is None else task.sampled(net, key)) * np.float32(task.units)

    return jmopso.Problem(objectives, lower, bound, noisy=bool(task.sampled), differentiable=gradients)


def draw_starts(task: Task, seed: int):
    """Return eight fresh sets of weights, stacked."""
    return jax.vmap(task.init)(jax.random.split(jax.random.key(seed), 8))
