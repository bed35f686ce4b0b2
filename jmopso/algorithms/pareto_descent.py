"""A small swarm of gradient descents, for problems whose variables are the weights of a neural network."""

from dataclasses import field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.compiler import tree_where, when
from jmopso.algorithms.descent import archive, directions
from jmopso.algorithms.descent.archive import Measurements
from jmopso.algorithms.descent.tchebycheff import Tchebycheff, find_range, plan_tours
from jmopso.algorithms.descent.updates import Optimizer, read_optimizer
from jmopso.algorithms.protocol import Algorithm
from jmopso.core.layout import Layout
from jmopso.core.points import Points, constrained_argmin, safe_divisor
from jmopso.core.problem import Problem, Traits
from jmopso.core.pytree import STATIC, replace_unchecked
from jmopso.core.request import Request
from jmopso.core.space import Space
from jmopso.core.state import State
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import take
from jmopso.parts.settings import amount

# Adam's first learning rate, and the number of variables n beyond which it falls as 1 / sqrt(n).
# An estimated gradient is mostly noise in many variables, so its rate falls sooner.
_RATE, _WIDE_NETWORK = 0.02, 10_000
_RATE_WITH_SAMPLES, _WIDE_WITH_SAMPLES = 0.05, 1_500
_FINAL_RATE = 0.05  # as a fraction of the first
_RADIUS = 0.1  # of the first mirrored samples, relative to the variables' scale
_TAKEOVERS = 10  # in a run
_FORGETTING = 0.2  # the weight of the latest noisy value in a descent's running mean
_MEASURING = 0.1  # with noise, this fraction of the budget measures the result afresh
_INSET = 1e-6  # of the scale: a descent stays this far inside the bounds, where a gradient is often infinite


class Descents(NamedTuple):
    """What belongs to each descent, and is copied when it takes over another's."""

    x: jax.Array
    step: jax.Array  # the last one
    optimizer: Any
    f: jax.Array  # with noise, a running mean
    violation: jax.Array  # the least since the last takeover, since a descent zigzags across a constraint


class DescentSwarm(NamedTuple):
    """The memory of `ParetoDescent`."""

    best: Points
    descents: Descents
    scale: jax.Array  # of each variable
    request: Request  # it holds the present scalarisation
    leg: jax.Array  # of the descents' tours, or -1 while the archive is measured
    measurements: Measurements | None
    due: jax.Array

    def constraint_values(self, traits: Traits) -> jax.Array | None:
        """Return the constraint values at the best points, if they were measured afresh."""
        return self.measurements and self.measurements.average_constraints(self.best.f.shape[-1])


class ParetoDescent(Algorithm[DescentSwarm]):
    """Train a front of neural networks: a few gradient descents, each with its own trade-off.

    Each descent follows the normalised gradient of a smooth Tchebycheff scalarisation, which unlike a
    weighted sum reaches concave parts of a front. The objectives are scaled by their range over the descents,
    so their units do not matter. Now and then a descent takes over the point and the optimiser's state of
    whichever is best for its weights. Later in the run, each tours a dozen nearby weight
    vectors, to fill the front.

    Give your initial weights as `start=`: one pytree, or several. They are reused if there are fewer than
    `descents`, and an even selection is used if there are more. The bounds only clip. Without `start=` the
    points are drawn from the box, and without a budget a run spends 25,000 evaluations.

    - With `differentiable=True`, a step costs 3 evaluations for each descent, or 5 with constraints. A
      gradient that is not finite skips that update. Otherwise the gradient is estimated from 12 mirrored
      samples, as in an evolution strategy, and so it is in ask and tell.
    - With `noisy=True`, all points of a step get the same key, and so the same minibatch. The last tenth of
      the budget measures the returned points on fresh keys, and the result holds the means.

    Update rule:
        ```text
        g(x) = m log(sum over i of exp(w_i ((f_i(x) - z_i) / s_i + 0.1) / m)),    m = 0.03
        d    = grad g / |grad g| + 2 grad v / |grad v|
        x    = clip(x + optimizer(d))
        ```

        x is a descent's point and w its weight vector. z is the descents' ideal point, and s is the range of
        their objectives f. v is the total constraint violation, whose term is 0 where x is feasible.

    Args:
        optimizer: An optax transformation that needs only gradients. It sees the variables' pytree, and its
            learning rate is used as it is. The default is Adam, with a rate that falls from 0.02 by a cosine.
        descents: The number of descents. There should be more of them than objectives.
        size: The most points that the result holds.

    Returns:
        An algorithm to pass to `minimize` or `sweep`, or to run by `ask` and `tell`.

    Raises:
        ValueError: When it is run on a problem with integer, categorical, binary or permutation variables.

    Examples:
        >>> import jmopso
        >>> problem = jmopso.Problem(lambda x: (x @ x, (x - 1) @ (x - 1)), [-9] * 5, 9, differentiable=True)
        >>> result = jmopso.minimize(problem, jmopso.ParetoDescent(size=16), start=[0.5] * 5, steps=20)
        >>> result.f.shape, int(result.evaluations)
        ((16, 2), 480)

    References:
        Lin, Zhang, Yang, Liu, Wang and Zhang (2024). Smooth Tchebycheff scalarization for multi-objective
        optimization. International Conference on Machine Learning.

        Salimans, Ho, Chen, Sidor and Sutskever (2017). Evolution strategies as a scalable alternative to
        reinforcement learning. arXiv:1703.03864.
    """

    optimizer: Any = field(default=None, metadata={"read": read_optimizer, **STATIC})
    descents: int = amount(8, most=1_000)
    size: int = amount(100, most=2_000)
    # The backward passes for each descent and step, which `fitted` sets. With none, it takes samples.
    _passes: int = field(default=0, init=False, repr=False, compare=False)
    _is_noisy: bool = field(default=False, init=False, repr=False, compare=False)

    _default_evaluations = 25_000
    _reuses_start = True
    _needs_fused_steps = True

    def begin(self, x: jax.Array, space: Space, draws: Draws) -> DescentSwarm:
        """Start a descent at each row of `x`, with an empty archive."""
        _check_continuous(space.layout)
        best, traits = Points.empty(x, space.n_obj, self.size), space.traits
        _, f, violation = Points.empty(x, space.n_obj)
        descents = Descents(
            x, jnp.zeros_like(x), Optimizer(self.optimizer, space.layout).init(x), f, violation
        )
        ones = jnp.ones((1, space.n_obj), x.dtype)
        request = Request(
            scalarisation=Tchebycheff(self._tours(space, x)[0], 0 * ones, ones),
            shares_noise=jnp.bool_(True) if traits.noisy else None,
        )
        if self._passes:
            jacobians = jnp.zeros((self._passes, self.descents, space.n_var), x.dtype)
            request = request._replace(jacobians=jacobians, cost=jnp.int32(self._gradient_cost))
        measurements = (
            Measurements.empty(best, traits.n_own_constraints + traits.n_equalities) if traits.noisy else None
        )
        due = jnp.arange(self._rows) < self.descents
        return DescentSwarm(
            best,
            descents,
            _find_scale(x, space, _WIDE_NETWORK if self._passes else _WIDE_WITH_SAMPLES),
            request,
            jnp.int32(0),
            measurements,
            due,
        )

    def learn(self, state: State[DescentSwarm], new: Points, draws: Draws) -> DescentSwarm:
        """Move each descent, and offer the new points to the archive."""
        swarm, is_descending = state.memory, state.memory.leg >= 0
        centres = Points(*(column[: self.descents] for column in new))
        if swarm.measurements is None:
            tours = self._tours(state.space, new.x).reshape(-1, state.space.n_obj)
            best = archive.offer(swarm.best, new, swarm.request.scalarisation._replace(weights=tours))
            return swarm._replace(best=best, descents=self._descend(state, new))

        slots = swarm.leg * self.descents + jnp.arange(self.descents, dtype=jnp.int32)
        best = archive.write_rows(
            swarm.best, jnp.where(is_descending & centres.finite, slots, self.size), centres
        )
        none = jax.tree.map(jnp.zeros_like, swarm.measurements)
        measurements = tree_where(is_descending, none, swarm.measurements.add(state, new))
        descents = when(is_descending, lambda: self._descend(state, new), swarm.descents)
        return swarm._replace(
            best=measurements.average(state, best), descents=descents, measurements=measurements
        )

    def _descend(self, state: State[DescentSwarm], new: Points) -> Descents:
        swarm, space, before = state.memory, state.space, state.memory.descents
        x, f, violation = centres = Points(*(column[: self.descents] for column in new))
        if self._passes:
            direction = directions.from_gradients(swarm.request.jacobians)
        else:
            direction = directions.from_samples(new, swarm.request.scalarisation, safe_divisor(swarm.scale))
        # The first step only finds the objectives' range, so that no direction depends on their units.
        direction = direction._replace(is_known=direction.is_known & centres.finite & (state.step > 1))
        is_finite = centres.finite[:, None]
        optimizer = Optimizer(self.optimizer, space.layout)
        step, optimizer_state = optimizer.update(direction, before.optimizer, x)
        if self.optimizer is None:
            step *= (_RATE if self._passes else _RATE_WITH_SAMPLES) * self._decay(state) * swarm.scale

        # After a failed evaluation, a descent takes back half of the step that led to it.
        inset = _INSET * swarm.scale
        x = jnp.clip(
            x + jnp.where(is_finite, step, -before.step / 2), space.lower + inset, space.upper - inset
        )
        if space.traits.noisy:
            f = jnp.where(before.f < jnp.inf, before.f + _FORGETTING * (f - before.f), f)
        f, step = jnp.where(is_finite, f, before.f), jnp.where(is_finite, step, before.step / 2)
        return Descents(x, step, optimizer_state, f, jnp.minimum(before.violation, violation))

    def propose(self, state: State[DescentSwarm], draws: Draws) -> tuple[jax.Array, DescentSwarm]:
        """Update the scalarisations, let descents take over from each other, and return the next points."""
        swarm, space, progress = state.memory, state.space, self._progress(state)
        tours, descents = self._tours(space, state.x), swarm.descents
        begins = 1 / max(space.n_obj, 2)  # a front of more objectives needs a longer tour
        leg = ((progress - begins) / (1 - begins) * len(tours)).clip(0, len(tours) - 1).astype(jnp.int32)

        # The archive remembers the ends of the front, so the range holds when the descents leave them.
        ideal, span = find_range(jnp.concatenate([descents.f, swarm.best.f]))
        if space.traits.noisy:
            smoothed = tuple(
                old + _FORGETTING * (new - old)
                for old, new in zip(swarm.request.scalarisation[1:], (ideal, span), strict=True)
            )
            ideal, span = tree_where(state.step > 2, smoothed, (ideal, span))
        scalarisation = Tchebycheff(tours[leg], ideal, span)

        is_time = state.step % (state.budget.horizon // _TAKEOVERS + 2) == 0
        descents = when(is_time & (progress < 1), lambda: _take_over(descents, scalarisation), descents)
        x = descents.x
        if not self._passes:
            x = space.clip(
                directions.sample_mirrored(draws, x, _RADIUS * self._decay(state) ** 0.5 * swarm.scale)
            )
        request = swarm.request._replace(scalarisation=scalarisation)
        if swarm.measurements is not None:
            is_descending = progress < 1
            slots = swarm.measurements.list_slots(self._rows)
            x = jnp.where(is_descending, x, take(swarm.best.x, slots))
            cost = (
                None if request.cost is None else jnp.where(is_descending, jnp.int32(self._gradient_cost), 0)
            )
            request, leg = (
                request._replace(shares_noise=is_descending, cost=cost),
                jnp.where(is_descending, leg, -1),
            )
        return x, swarm._replace(descents=descents, request=request, leg=leg, due=jnp.ones_like(swarm.due))

    def _tours(self, space: Space, like: jax.Array) -> jax.Array:
        return jnp.asarray(
            plan_tours(self.descents, max(self.size // self.descents, 1), space.n_obj), like.dtype
        )

    def _progress(self, state: State) -> jax.Array:
        """The fraction of the descent that is done. With noise it reaches 1 before the budget is spent."""
        return state.progress / (1 - _MEASURING * state.space.traits.noisy)

    def _decay(self, state: State) -> jax.Array:
        return _FINAL_RATE + (1 - _FINAL_RATE) * (1 + jnp.cos(np.pi * self._progress(state).clip(max=1))) / 2

    # A step does not evaluate `size` points, and the following members say what it does instead.

    def fitted(self, problem: Problem, evaluations: int | None, given: int) -> Self:
        """Use gradients if the problem has them."""
        _check_continuous(problem.layout)
        passes = problem.traits.differentiable * (1 + bool(problem.constrained or problem.traits.n_focus))
        return replace_unchecked(self, _passes=passes, _is_noisy=problem.noisy)

    @property
    def _initial_size(self) -> int:
        return self.descents

    @property
    def _rows(self) -> int:
        return self.descents * (1 if self._passes else 1 + 2 * directions.PAIRS)

    @property
    def _gradient_cost(self) -> int:
        return 2 * self._passes * self.descents

    @property
    def costs(self) -> tuple[int, float | None]:
        """The evaluations of a step, and a lower bound on their mean: measuring needs no gradients."""
        cost = self._rows + self._gradient_cost
        return cost, 1 / ((1 - _MEASURING) / cost + _MEASURING / self._rows) if self._is_noisy else None

    def first_rows(self, x: jax.Array) -> jax.Array:
        """Repeat the initial points to fill the rows of the samples, which the first step leaves out."""
        return x[np.arange(self._rows) % len(x)]

    def due(self, memory: DescentSwarm) -> jax.Array | None:
        """Return the mask of the rows to evaluate."""
        return None if self._passes else memory.due

    def own_evaluations(self, memory: DescentSwarm) -> jax.Array | int:
        """Return what this step's gradients cost, in evaluations."""
        return 0 if memory.request.cost is None else memory.request.cost

    def workspace(self, n_var: int, n_obj: int) -> int:
        """Estimate how many numbers a step holds at once: a few copies of the archive and of the samples."""
        return 3 * (self.size + self._rows) * n_var

    def _migrate_state(self, state: State) -> State[DescentSwarm]:
        if state.memory.request.jacobians is not None:
            raise ValueError(
                "this state was made with gradients, which tell does not take: use init(start=result)"
            )
        return state


def _take_over(descents: Descents, scalarisation: Tchebycheff) -> Descents:
    """Replace each descent by a copy of the one that is best for its weights, if that one is better."""
    values, own = scalarisation.of_all_pairs(descents.f), jnp.arange(len(descents.f), dtype=jnp.int32)
    violation = jnp.broadcast_to(descents.violation[:, None], values.shape)
    best = constrained_argmin(violation, values)
    is_tied = (violation[best, own] == violation[own, own]) & (values[best, own] == values[own, own])
    taken = jax.tree.map(lambda leaf: leaf[jnp.where(is_tied, own, best)], descents)
    return taken._replace(violation=jnp.full_like(taken.violation, jnp.inf))


def _find_scale(x: jax.Array, space: Space, wide: int) -> jax.Array:
    """Return the length that learning rates are relative to, which is 1 for an ordinary network.

    It is more for large values, and less for a wide network or a narrow range.
    """
    typical = jnp.maximum(jnp.sqrt((x * x).mean()), min(1, (wide / space.n_var) ** 0.5))
    return jnp.minimum(typical, space.width / 2)


def _check_continuous(layout: Layout) -> None:
    if layout.integer:
        name = layout.names()[layout.integer[0]]
        raise ValueError(
            f"ParetoDescent follows gradients, so it takes only real variables, and {name} is discrete: "
            "use the default, AdaptiveMOPSO"
        )
