"""A noisy run, by the share of the budget spent: a search, a race, and a last measurement."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jmopso._jax.compiler import either, when
from jmopso.core.points import Points
from jmopso.core.space import Space
from jmopso.core.state import UNLIMITED, State
from jmopso.kernels.draws import Draws
from jmopso.kernels.pairs import indices
from jmopso.parts import survival
from jmopso.parts._frozen.rows import Batch, Outcome
from jmopso.parts.elite import Members
from jmopso.parts.spsa import SPSA
from jmopso.parts.tally import Tally

_CLOUDS_FROM, _RACE_FROM, _MEASURE_FROM = 0.12, 0.8, 0.88  # shares of the budget
_BREED_EVERY, _REPEAT_EVERY = 4, 8  # steps, while there are clouds


class Task(NamedTuple):
    """What a step's rows are. With no flag set, they are the elite's children."""

    repeats: jax.Array  # the members again, which halves their luck and shows the noise
    samples: jax.Array  # the clouds
    races_members: jax.Array
    races_between: jax.Array  # the points between the clouds
    measures: jax.Array  # the winners, afresh


class Averages(NamedTuple):
    task: Task
    level: jax.Array  # how far two evaluations of one point differ
    members: Tally  # in the race, and then afresh
    between: Tally
    clouds: SPSA | None

    @classmethod
    def begin(cls, x: jax.Array, space: Space, *, with_clouds: bool) -> "Averages":
        tally, clouds = Tally.of(x, space.n_obj), SPSA.begin(x, space.n_obj) if with_clouds else None
        return cls(Task(*jnp.zeros(len(Task._fields), bool)), tally.mean[:1], tally, tally, clouds)

    def proposed(
        self, batch: Batch, members: Members, state: State, draws: Draws
    ) -> tuple[Batch, "Averages"]:
        space, rows, task, old = state.space, len(batch.x), self._task(state, members), self.task
        has_begun = old.races_members | old.races_between | old.measures
        tally = self.members._replace(x=jnp.where(has_begun, self.members.x, members.points.x[:rows]))
        tally = when(task.measures & ~old.measures, lambda: self._winners(members.points, space), tally)
        batch = batch.taken(jnp.full(rows, task.repeats | task.races_members | task.measures), tally.x)
        clouds = self.clouds
        if clouds:
            x, clouds = clouds.proposed(draws, members, space)
            batch = batch.taken(task.samples & (indices(rows) < len(x)), jnp.resize(x, batch.x.shape))
            batch = batch.taken(jnp.full(rows, task.races_between), clouds.front(rows, space))
        return batch, self._replace(task=task, members=tally, clouds=clouds)

    def learned(self, outcome: Outcome, state: State) -> tuple[Outcome, "Averages"]:
        new, points, task, space = outcome.born.points, outcome.members.points, self.task, state.space
        part = self._replace(
            members=either(task.races_members | task.measures, self.members.added(new), self.members),
            between=either(task.races_between, self.between.added(new), self.between),
        )
        if self.clouds:
            lateness = (state.progress - _CLOUDS_FROM) / (_RACE_FROM - _CLOUDS_FROM)
            clouds = self.clouds.learned(new, space, lateness, self.level)
            part = part._replace(clouds=either(task.samples, clouds, self.clouds))
        if new.size == points.size:
            both = task.repeats & new.finite & points.finite
            gaps = jnp.where(both[:, None], new.f - points.f, 0)
            level = jnp.sqrt((gaps**2).sum(axis=0, keepdims=True) / both.sum().astype(gaps.dtype))
            part = part._replace(level=jnp.where(both.any(), level, self.level))
            points = points.replaced(both, new._replace(f=(points.f + new.f) / 2))
        spare = Points.empty(new.x, space.n_obj, points.size - new.size)
        points = when(task.measures, lambda: part.members.points(space).joined(spare), points)
        outcome = outcome._replace(members=outcome.members._replace(points=points))
        return outcome.without(jnp.full(new.size, task.repeats | task.measures)), part

    def _task(self, state: State, members: Members) -> Task:
        has_end = (state.budget.steps < UNLIMITED) | (state.budget.evaluations < UNLIMITED)
        progress, step = jnp.where(has_end, state.progress, 0), state.step
        searches = progress < _RACE_FROM
        measures = progress >= (_MEASURE_FROM if self.clouds else _RACE_FROM)
        is_whole = len(self.members.x) == members.points.size
        return Task(
            repeats=searches & (step % _REPEAT_EVERY == _BREED_EVERY) & is_whole,
            samples=searches & (progress >= _CLOUDS_FROM) & (step % _BREED_EVERY > 0) & bool(self.clouds),
            races_members=~searches & ~measures & (step % 2 == 0),
            races_between=~searches & ~measures & (step % 2 == 1),
            measures=measures,
        )

    def _winners(self, members: Points, space: Space) -> Tally:
        """Of the race, or of the members if there was none."""
        if self.clouds:
            raced = self.members.points(space).joined(self.between.points(space))
            members = raced.joined(members.only(jnp.full(members.size, ~raced.finite.any())))
        return Tally.of(members.x[survival.by_contribution(members, len(self.members.x))[0]], space.n_obj)
