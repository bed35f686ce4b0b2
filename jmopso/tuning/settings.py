"""The ranges of an algorithm's settings, as a unit cube. A point of it is called a configuration."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jmopso._jax.settings import x64_mode
from jmopso.algorithms.base import list_settings
from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.core.space import Space
from jmopso.core.table import to_columns
from jmopso.study.sources import make_label

STATIC_LEVELS = 8  # a number for which every value needs a compilation takes only this many values
_MAX_CORNERS = 256  # of the cube, which are checked before the search


class RefusedSetting(ValueError):
    """The ranges include settings with which the algorithm cannot run."""


class SettingSpace:
    """The settings to tune. A setting is one axis of the cube, or several if it is an array or a tuple.

    Attributes:
        n_options: For each axis, the number of its options if it is categorical, and otherwise 0.
        is_static: For each axis, whether another value needs another compiled program.
    """

    def __init__(self, algorithm: Algorithm, settings: Mapping[str, Any]) -> None:
        if not isinstance(settings, Mapping) or not settings:
            raise TypeError(
                f'settings must be a dict of variables, such as {{"inertia": Real(0, 1)}}, not {settings!r}'
            )
        known = list_settings(algorithm)
        self.names = [
            checks.one_of(f"setting of {type(algorithm).__name__}", name, known) for name in settings
        ]
        self._given = algorithm
        with x64_mode(True):
            # An ordered dict keeps the settings in the user's order.
            problem = Problem(None, variables=collections.OrderedDict(settings), n_obj=1, host=True)
            space = Space.of(problem)
        self.layout, self._box = problem.layout, problem.box()
        self._lower, self._width = np.asarray(space.lower), np.asarray(space.upper - space.lower)
        self.n_axes, self.n_options = problem.n_var, self.layout.options()
        self.is_static = np.array(
            [
                len({jax.tree.structure(self.build(point)) for point in self._walk_axis(axis)}) > 1
                for axis in range(self.n_axes)
            ]
        )

    def _walk_axis(self, axis: int) -> np.ndarray:
        """Return the points through the centre that have each option of an axis, or each end of its range."""
        points = np.full((max(self.n_options[axis], 2), self.n_axes), 0.5)
        points[:, axis] = np.linspace(0, 1, len(points))
        return points

    def list_static_options(self) -> Iterator[np.ndarray]:
        """Yield a point with each option that needs a compiled program of its own."""
        for axis in np.flatnonzero(self.is_static & (self.n_options > 0)).tolist():
            yield from self._walk_axis(axis)

    def list_extremes(self) -> Iterator[np.ndarray]:
        """Yield the points that an algorithm is likeliest to refuse: every option, and the cube's corners."""
        for axis in range(self.n_axes):
            yield from self._walk_axis(axis)
        yield np.ones(self.n_axes)
        yield from map(
            np.array, itertools.islice(itertools.product((0.0, 1.0), repeat=self.n_axes), _MAX_CORNERS)
        )

    def snap(self, points: np.ndarray) -> np.ndarray:
        """Move points into the cube and onto their values, so that equal configurations are equal points."""
        points, levels = points.clip(0, 1), STATIC_LEVELS - 1
        points = np.where(self.is_static & (self.n_options == 0), (points * levels).round() / levels, points)
        positions = self.layout.flatten(self._decode(points), xp=np)
        rounded = (positions - self._lower) / np.where(self._width > 0, self._width, 1)
        return np.where(self.layout.is_integer() | (self._width == 0), rounded, points)

    def _decode(self, points: np.ndarray) -> Any:
        positions = np.clip(self._lower + points * self._width, *self._box)
        return self.layout.unflatten(positions.reshape(points.shape), cast=False)

    def get_values(self, point: np.ndarray) -> dict[str, Any]:
        """Return the settings at a point, by name. An array becomes a tuple, as a schedule's pair is."""
        values = self._decode(point).items()
        return {
            name: tuple(value.tolist()) if isinstance(value, np.ndarray) else value for name, value in values
        }

    def build(self, point: np.ndarray) -> Algorithm:
        """Return the algorithm with the settings at a point."""
        values = self.get_values(point)
        try:
            return dataclasses.replace(self._given, **values)
        except (TypeError, ValueError) as error:
            raise self.make_refusal(point, error) from None

    def make_refusal(self, point: np.ndarray, error: Exception) -> RefusedSetting:
        label = make_label(type(self._given).__name__, self.get_values(point))
        return RefusedSetting(f"the ranges to tune include {label}, which cannot run: {error}")

    def to_columns(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return a table's column for each axis, by heading."""
        return dict(zip(self.layout.columns(), to_columns(self.layout, self._decode(points)), strict=True))
