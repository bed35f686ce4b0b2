"""What a run gives back."""

import dataclasses
import html
import operator
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core import directions
from jmopso.core.pytree import register
from jmopso.core.state import State
from jmopso.core.table import objective_names, to_columns, variable_names

# The place of each is its code in stored files.
ENDINGS = ("unfinished", "budget", "target", "stagnation", "time limit")
_ROWS_SHOWN = 8


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best points of a run, as a pytree of fixed shapes. A sweep adds a leading seed axis to each.

    Attributes:
        x: `(n, n_var)` points, or a pytree like the variables with a leading axis.
        f: `(n, n_obj)` objectives in the user's signs. An empty or failed row is infinite.
        violation: `(n,)` summed excess over the constraints.
        mask: `(n,)` the rows that are feasible, finite, non-dominated and distinct in `f`.
        evaluations: How many points were evaluated.
        failures: How many of them were not finite.
        state: The last state, for `ask` and `tell` to go on from.
        history: What `record=` kept, along a leading axis; else None.
        recorded_at: The evaluations spent at each row of `history`; else None.
        ending: The code behind `why_ended`.
        extras: What else a host function's dict held: an `(n,)` array for each name; else None.
    """

    x: Any
    f: jax.Array
    violation: jax.Array
    mask: jax.Array
    evaluations: jax.Array
    failures: jax.Array
    state: State
    history: Any = None
    recorded_at: Any = None
    ending: Any = None
    extras: Any = None

    @classmethod
    def of(cls, state: State) -> "Result":
        """The result so far, from any algorithm's state: for use in `record=` and `stop=` functions."""
        best, space = state.memory.best, state.space
        mask = best.violation == 0
        if not state.seeks_all:
            mask &= best.front(distinct=True)
        f = space.signed(best.f)
        counts, spent = (
            (state.evaluations, state.failures),
            (state.step >= state.budget.steps).astype(np.int32),
        )
        return cls(space.decode(best.x), f, best.violation, mask, *counts, state, ending=spent)

    @property
    def maximize(self) -> tuple[bool, ...]:
        """One flag per objective, to pass to `pareto` and `indicators`."""
        return self.state.space.maximize

    @property
    def names(self) -> tuple[str, ...]:
        """Of the objectives: the problem's, or f1, f2 and so on."""
        return tuple(objective_names(self.state.space.names, len(self.maximize)))

    @property
    def why_ended(self) -> Any:
        """One of `ENDINGS`, or for a sweep a list of them; None if that was not recorded."""
        return None if self.ending is None else np.array(ENDINGS)[np.asarray(self.ending)].tolist()

    def table(self) -> Any:
        """A pandas table with a row for each point of the front, and a `seed` column for a sweep.

        Its `attrs` hold the objectives' directions, for `choose`, `pareto`, `indicators` and `plots`.
        """
        import pandas as pd  # slow to import

        if has_tracer(self.mask):
            raise TypeError("table() has no fixed shape, so it cannot be traced: use x, f and mask")
        mask, layout = np.asarray(self.mask), self.state.space.layout
        x, f = (
            self.front() if mask.ndim == 1 else jax.tree.map(lambda a: np.asarray(a)[mask], (self.x, self.f))
        )
        names = [*variable_names(layout, self.names), *self.names]
        table = pd.DataFrame(dict(zip(names, [*to_columns(layout, x), *f.T], strict=True)))
        for name, column in (self.extras or {}).items():
            table[name] = np.asarray(column)[mask].tolist()
        if mask.ndim > 1:
            seeds = np.indices(mask.shape)[-2, ..., 0] if self.state.seed is None else self.state.seed
            table.insert(0, "seed", np.asarray(seeds, int)[np.nonzero(mask)[:-1]], allow_duplicates=True)
        directions.attach(table, self.names, self.maximize, f)
        return table

    def front(self) -> tuple[Any, np.ndarray]:
        """NumPy `(x, f)` of the masked rows. Warns, with the reason, if there are none."""
        if has_tracer(self.mask):
            raise TypeError("front() has no fixed shape, so it cannot be traced: use x, f and mask")
        if self.mask.ndim > 1:
            raise ValueError(f"this result holds {len(self)} runs: use fronts(), or result[i].front()")
        mask = np.asarray(self.mask)
        if not mask.any():
            warnings.warn(f"the front is empty: {self.why_empty()}", stacklevel=2)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[mask], (self.x, self.f))

    def fronts(self) -> list[tuple[Any, np.ndarray]]:
        """`front()` of each run."""
        if self.mask.ndim == 1 or has_tracer(self.mask):
            return [self.front()]
        return [front for run in jax.device_get(self) for front in run.fronts()]

    def why_empty(self) -> str:
        least = float(np.min(self.violation))
        if not self.evaluations:
            return "nothing has been evaluated"
        if self.failures == self.evaluations:
            return f"all {self.evaluations} evaluations failed or were not finite (NaN or inf)"
        if self.state.seeks_all:
            return "no feasible point passed the acceptance test"
        return f"no feasible point was found; x holds the least-violating ones (violation {least:.4g})"

    def __len__(self) -> int:
        if self.mask.ndim == 1:
            raise TypeError("this result is one run, so it has no seed axis; front() gives its points")
        return len(self.mask)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Result":
        runs = len(self)
        if not has_tracer(index):
            index = np.arange(runs)[index]  # JAX would clamp an index that is out of range
        return jax.tree.map(operator.itemgetter(index), self)

    def __iter__(self) -> Iterator["Result"]:
        return (self[index] for index in range(len(self)))

    def _summary(self) -> dict[str, str]:
        def spread(values: Any) -> str:
            low, high = np.min(values), np.max(values)
            return f"{low:,}" if low == high else f"{low:,} to {high:,}"

        mask = np.asarray(self.mask)
        runs = {"runs": f"{mask[..., 0].size:,}"} if mask.ndim > 1 else {}
        return runs | {
            "objectives": str(self.f.shape[-1]),
            "front points": spread(mask.sum(axis=-1)),
            "evaluations": spread(np.asarray(self.evaluations)),
            "failures": spread(np.asarray(self.failures)),
            **({} if self.ending is None else {"ended": ", ".join(np.unique(self.why_ended))}),
        }

    def __repr__(self) -> str:
        if has_tracer(self) or not isinstance(self.mask, jax.Array | np.ndarray) or not self.mask.size:
            return f"Result(f={self.f!r})"
        return f"Result({', '.join(f'{name}: {value}' for name, value in self._summary().items())})"

    def _repr_html_(self) -> str:
        rows = self._summary()
        for index, values in enumerate(np.asarray(self.f)[np.asarray(self.mask)].T):
            if values.size:
                sense = "max" if self.maximize[index] else "min"
                rows[f"{self.names[index]} ({sense})"] = f"{values.min():.4g} to {values.max():.4g}"
        cells = (
            f"<tr><th>{html.escape(name)}</th><td>{html.escape(value)}</td></tr>"
            for name, value in rows.items()
        )
        points = self.table().to_html(max_rows=_ROWS_SHOWN, max_cols=12) if np.any(self.mask) else ""
        return f"<table><caption>Result</caption>{''.join(cells)}</table>{points}"
