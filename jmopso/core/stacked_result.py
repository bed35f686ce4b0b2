"""The result of a sweep of several algorithms, which has an axis for them in front of the seeds' axis."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import field
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core import checks
from jmopso.core.pytree import STATIC, register
from jmopso.core.result import Result
from jmopso.core.state import State

_FIELDS = [each.name for each in dataclasses.fields(Result)]


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StackedResult(Result):
    """The results of several algorithms along a labelled axis. `stack_results` makes one.

    Attributes:
        labels: The label of each algorithm.
        has_seed_axis: False after one seed has been selected, as by `result[:, 0]`.
        unstacked: For each algorithm, the fields whose shapes differ between the algorithms, by name.
    """

    labels: tuple[str, ...] = field(default=(), metadata=STATIC)
    has_seed_axis: bool = field(default=True, metadata=STATIC)
    unstacked: tuple[dict[str, Any], ...] = ()

    @property
    def _algorithm_axis(self) -> int | None:
        """The labelled axis. Mapping a function over the result, as `vmap` does, adds or removes axes."""
        axis = self.mask.ndim - 2 - self.has_seed_axis
        return axis if axis >= 0 and self.mask.shape[axis] == len(self.labels) else None

    @property
    def _first_state(self) -> State:
        return self.unstacked[0]["state"] if self.state is None else self.state

    def _label_runs(self) -> dict[str, np.ndarray]:
        if (axis := self._algorithm_axis) is None:
            return super()._label_runs()
        if self.state is None:
            seeds = np.stack([own["state"].seed for own in self.unstacked], axis)
        else:
            seeds = np.asarray(self.state.seed)
        algorithms = np.array(self.labels, object)[np.indices(seeds.shape)[axis]]
        return {"algorithm": algorithms, "seed": seeds.astype(int)}

    def _tabulate_constraints(self) -> dict[str, Any]:
        if self.state is not None:
            return super()._tabulate_constraints()
        parts = [result._tabulate_constraints() for result in self]
        return {
            name: np.concatenate(
                [np.asarray(part[name], object if name == "binding" else None) for part in parts]
            )
            for name in parts[0]
        }

    def __getitem__(self, index: Any) -> Result:
        if self._algorithm_axis != 0:
            return super().__getitem__(index)
        first, *rest = index if isinstance(index, tuple) else (index,)
        if first is Ellipsis:
            first, rest = (rest[0], rest[1:]) if len(rest) > self.has_seed_axis else (slice(None), rest)
        if isinstance(first, str):
            first = self._find(first)
        elif isinstance(first, list) and all(isinstance(label, str) for label in first):
            first = list(map(self._find, first))
        positions = np.arange(len(self.labels))[first]

        def select(position: int) -> Result:
            stacked = Result(**{name: getattr(self, name) for name in _FIELDS})
            own = self.unstacked[position] if self.unstacked else {}
            result = dataclasses.replace(stacked[position], **own)
            return result[tuple(rest)] if rest else result

        if not positions.ndim:
            return select(int(positions))
        if not positions.size or len(set(positions.flat)) < len(positions) or positions.ndim > 1:
            raise IndexError(f"select at least one algorithm, and each only once, not {first!r}")
        return stack_results({self.labels[position]: select(position) for position in positions})

    def _find(self, label: str) -> int:
        try:
            return self.labels.index(checks.one_of("algorithm", label, self.labels))
        except ValueError as error:
            raise UnknownLabel(error) from None

    def __contains__(self, label: object) -> bool:
        return label in self.labels

    def _summary(self) -> dict[str, str]:
        return {"algorithms": f"{len(self.labels):,}"} | super()._summary()


class UnknownLabel(KeyError, ValueError):
    """No algorithm has this label. It is a `ValueError` too, as every other unknown name is."""

    __str__ = ValueError.__str__


def split_by_algorithm(value: Any) -> Any:
    """Return a result of several algorithms as a dict by their labels, and any other value as it is."""
    if isinstance(value, StackedResult) and value._algorithm_axis == 0:
        return dict(zip(value.labels, jax.device_get(value), strict=True))
    return value


def stack_results(results: Mapping[str, Result]) -> StackedResult:
    """Stack results, by their labels, that have the same seeds and hold equally many points."""
    xp: ModuleType = jnp if any(has_tracer(result.f) for result in results.values()) else np
    first = next(iter(results.values()))
    columns = {name: [getattr(result, name) for result in results.values()] for name in _FIELDS}
    columns["extras"] = _align_extras(columns["extras"], first.mask.shape)
    fields = {name: _stack_trees(column, xp) for name, column in columns.items()}
    differing = [name for name in _FIELDS if fields[name] is None and columns[name][0] is not None]
    if "recorded_at" in differing:  # a shorter history repeats its last entry, as that of a short run does
        axis = first.mask.ndim - 1
        entries = np.arange(max(each.shape[axis] for each in columns["recorded_at"]))
        for name in ("history", "recorded_at"):
            padded = jax.tree.map(lambda leaf: xp.take(leaf, entries, axis, mode="clip"), columns[name])
            fields[name] = _stack_trees(padded, xp)
    unstacked = [{name: columns[name][index] for name in differing} for index in range(len(results))]
    return StackedResult(
        **fields,
        labels=tuple(results),
        has_seed_axis=first.mask.ndim > 1,
        unstacked=tuple(unstacked) if differing else (),
    )


def _stack_trees(trees: Sequence[Any], xp: ModuleType) -> Any:
    """Stack pytrees along a new leading axis, or return None if their structures or shapes differ."""
    leaves, structures = zip(*map(jax.tree.flatten, trees), strict=True)
    if any(structure != structures[0] for structure in structures):
        return None
    columns = list(zip(*leaves, strict=True))
    if any(np.shape(leaf) != np.shape(column[0]) for column in columns for leaf in column):
        return None
    return structures[0].unflatten(map(xp.stack, columns))


def _align_extras(extras: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """Give each result every extra output, with NaN where its calls never returned it."""
    names = dict.fromkeys(name for own in extras for name in own or ())
    missing = {name: np.full(shape, np.nan) for name in names}
    return [missing | (own or {}) for own in extras] if names else extras
