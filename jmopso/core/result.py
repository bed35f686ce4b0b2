"""The result of a run or a sweep: its best points, their Pareto front, and what the run cost."""

import dataclasses
import html
import inspect
import operator
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core import constraint_log, directions
from jmopso.core.focus import strip_focus
from jmopso.core.pytree import register
from jmopso.core.query import evaluate_condition
from jmopso.core.state import State
from jmopso.core.table import objective_names, to_columns, variable_names
from jmopso.core.thumbnail import draw_thumbnail

if TYPE_CHECKING:
    import pandas as pd

# The termination reasons. Stored files hold their indices, so the order must not change.
ENDINGS = ("unfinished", "budget", "target", "stagnation", "time limit")
_ROWS_SHOWN, _COLUMNS_SHOWN = 8, 12  # of the table in a notebook


@register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The best points that a run found, with its counts and its final state.

    `minimize`, `sweep` and an algorithm's `result` method return one. It is a pytree of fixed shapes, so it
    can be returned from `jit` and `vmap`. For that reason `x` and `f` may also hold dominated, infeasible or
    empty rows, and `mask` marks the Pareto front among them. `front()` and `table()` give only the front.

    The result of a sweep has a leading axis of seeds on every array. `len(result)` is then the number of
    runs, `result[i]` is one of them, and iterating gives each in turn.

    A sweep of several algorithms has an axis for them in front of that, and their labels as `labels`.
    `result[label]` or `result[i]` is then the sweep of one algorithm, and `result[i, j]` is one run. If the
    algorithms' states differ in shape, `state` is None, and only `result[label]` has one.

    Attributes:
        x: The `(n, n_var)` points, or a pytree like the problem's variables with a leading axis of `n`.
        f: The `(n, n_obj)` objectives, in the user's signs. An empty or failed row is infinite.
        violation: The `(n,)` total constraint violation, which is 0 where a point is feasible.
        mask: An `(n,)` mask of the rows that are feasible, finite, non-dominated and distinct in `f`.
        evaluations: The number of evaluations that the run spent.
        failures: The number of evaluations that failed or were not finite.
        state: The last `State`, from which `ask` and `tell` can continue.
        history: What `record=` kept, along a leading axis; otherwise None.
        recorded_at: The evaluations that had been spent at each row of `history`; otherwise None.
        ending: The termination reason as an integer code. `why_ended` gives it as text.
        extras: The other entries of the dict that a host function returned, as an `(n,)` array for each name;
            otherwise None.

    Examples:
        >>> import jmopso
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> result.f.shape, int(result.evaluations), result.why_ended
        ((20, 2), 100, 'budget')
        >>> x, f = result.front()
        >>> len(f) == int(result.mask.sum())
        True
        >>> list(result.table().columns[-3:])
        ['x[29]', 'f1', 'f2']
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
    removed: Any = None  # a mask of the rows that `where` took out of `mask`
    constraint_values: Any = None  # of points that `polish` has moved; `state` has those of its own points

    @classmethod
    def of(cls, state: State) -> "Result":
        """Make the result so far from a state. This can be traced, as in `record=` and `stop=` functions.

        Args:
            state: The state of any algorithm.

        Returns:
            The result, without a history.
        """
        best, space = state.memory.best, state.space
        violation = best.violation if state.focus is None else strip_focus(best.violation)
        mask = violation == 0
        if not state.seeks_all:
            mask &= best.front(distinct=True)
        if state.focus is not None:  # after a relaxation, only some points may meet the wish itself
            is_inside = mask & (best.f <= state.focus.wish[None]).all(axis=1)
            mask &= is_inside | ~is_inside.any()
        f = space.signed(best.f)
        counts = state.evaluations, state.failures
        ending = (state.step >= state.budget.steps).astype(np.int32)  # "unfinished" or "budget"
        return cls(space.decode(best.x), f, violation, mask, *counts, state, ending=ending)

    @property
    def _first_state(self) -> State:
        """A state that gives the search space. A result of several algorithms may have one for each."""
        return self.state

    @property
    def maximize(self) -> tuple[bool, ...]:
        """For each objective, whether it is maximised. Pass this to `pareto` and `indicators` functions."""
        return self._first_state.space.maximize

    @property
    def names(self) -> tuple[str, ...]:
        """The objectives' names: the problem's, or else f1, f2 and so on."""
        return tuple(objective_names(self._first_state.space.names, len(self.maximize)))

    @property
    def why_ended(self) -> Any:
        """The termination reason: "unfinished", "budget", "target", "stagnation" or "time limit".

        For a sweep it is a list with one for each run. It is None if no reason was recorded.
        """
        return None if self.ending is None else np.array(ENDINGS)[np.asarray(self.ending)].tolist()

    def table(self, constraints: bool = False) -> "pd.DataFrame":
        """Return the Pareto front as a pandas table.

        The table's `attrs` record which objectives are maximised, so `choose`, `pareto`, `indicators` and
        `plots` can take it as it is.

        Args:
            constraints: Whether to add the value of each constraint, as g1, g2 and so on, and of each
                equality, as h1, h2 and so on. The column `binding` then names the constraints that bind:
                those that are within 0.5% of their typical size from 0.

        Returns:
            A DataFrame with a row for each point of the front. Its columns are the variables, the objectives
            and any extras. A categorical variable is shown as its option. For a sweep, the table holds the
            front of every run, and begins with the column `seed`, or with `algorithm` and `seed`.

        Raises:
            TypeError: Under `jit` or `vmap`, because the number of rows is not fixed.
        """
        import pandas as pd  # This is slow to import.

        if has_tracer(self.mask):
            raise TypeError("table() has no fixed shape, so it cannot be traced: use x, f and mask")
        mask, layout = np.asarray(self.mask), self._first_state.space.layout
        x, f = (
            self.front() if mask.ndim == 1 else jax.tree.map(lambda a: np.asarray(a)[mask], (self.x, self.f))
        )
        names = [*variable_names(layout, self.names), *self.names]
        table = pd.DataFrame(dict(zip(names, [*to_columns(layout, x), *f.T], strict=True)))
        for name, column in (self.extras or {}).items():
            table[name] = np.asarray(column)[mask].tolist()
        for name, column in self._tabulate_constraints().items() if constraints else ():
            table[f"constraint.{name}" if name in table else name] = column
        for position, (name, by_run) in enumerate(self._label_runs().items()):
            if name == "algorithm":  # a user's variable or extra output may have this name too
                table = table.rename(
                    columns={name: f"extra.{name}" if name in (self.extras or ()) else f"x.{name}"}
                )
            table.insert(position, name, by_run[np.nonzero(mask)[:-1]], allow_duplicates=True)
        directions.attach(table, self.names, self.maximize, f)
        return table

    def _tabulate_constraints(self) -> dict[str, Any]:
        state, mask = self.state, np.asarray(self.mask)
        traits = state.space.traits
        if traits.n_constraints == traits.n_focus and not traits.n_equalities:
            return {}
        values = (
            constraint_log.get_values(state) if self.constraint_values is None else self.constraint_values
        )
        if values is None:
            raise ValueError(
                "this result holds no constraint values, since an earlier release or another tool made it: "
                "run again with start=result and steps=1"
            )
        if self.constraint_values is None:  # after a step that was cut short, some points are not the state's
            is_same = (abs(np.asarray(self.f)) == abs(np.asarray(state.memory.best.f))).all(
                axis=-1, keepdims=True
            )
            values = np.where(is_same, values, np.inf)
        sizes = np.asarray(state.constraint_log.sizes)[..., None, :]
        return constraint_log.to_columns(
            np.asarray(values)[mask], np.broadcast_to(sizes, values.shape)[mask], traits
        )

    def where(self, condition: Any) -> "Result":
        """Narrow the front to the points that meet a condition.

        Args:
            condition: A pandas query on the columns of `table()`, such as `"metal == 'copper' and mass <
                0.4"`, in which `@name` is one of your variables. Or a flag for each row of `table()`.

        Returns:
            The same result with a narrower `mask`. As `start=`, it gives all its points but those removed
            here.

        Raises:
            ValueError: If the query cannot be evaluated, or the number of flags is wrong.
            TypeError: Under `jit` or `vmap`.

        Examples:
            >>> import jmopso
            >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
            >>> bool(result.where("f1 < 0.5 and x[3] > 0.1").table()["f1"].max() < 0.5)
            True
        """
        if has_tracer(self.mask):
            raise TypeError(
                "where() reads the table, so it cannot be traced: narrow mask yourself, with f and x"
            )
        has_log = self._first_state.constraint_log is not None
        frame, before = inspect.currentframe(), np.asarray(self.mask)
        mask = before.copy()
        mask[before] = evaluate_condition(self.table(constraints=has_log), condition, frame and frame.f_back)
        removed = before & ~mask | (False if self.removed is None else np.asarray(self.removed))
        place: Any = jax.device_put if isinstance(self.mask, jax.Array) else np.asarray
        return dataclasses.replace(self, mask=place(mask), removed=place(removed))

    def _label_runs(self) -> dict[str, np.ndarray]:
        """Return the table's columns that tell the runs apart, each with an entry for every run."""
        if self.mask.ndim == 1:
            return {}
        seeds = np.indices(self.mask.shape[:-1])[-1] if self.state.seed is None else self.state.seed
        return {"seed": np.asarray(seeds, int)}

    def front(self) -> tuple[Any, np.ndarray]:
        """Return the Pareto front of one run. If it is empty, warn with the reason.

        Returns:
            `(x, f)` as NumPy arrays, with the rows that `mask` selects. `x` is a pytree if the variables are.

        Raises:
            TypeError: Under `jit` or `vmap`, because the number of rows is not fixed.
            ValueError: For the result of a sweep. Use `fronts()` there.
        """
        if has_tracer(self.mask):
            raise TypeError("front() has no fixed shape, so it cannot be traced: use x, f and mask")
        if self.mask.ndim > 1:
            raise ValueError(
                f"this result holds {self.mask[..., 0].size} runs: use fronts(), or result[i].front()"
            )
        mask = np.asarray(self.mask)
        if not mask.any():
            warnings.warn(f"the front is empty: {self.why_empty()}", stacklevel=2)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[mask], (self.x, self.f))

    def fronts(self) -> list[tuple[Any, np.ndarray]]:
        """Return the Pareto front of each run.

        Returns:
            A list with the `(x, f)` of `front()` for each run of a sweep, or with one pair for a single run.
            With several algorithms, it has all the seeds of the first, then those of the second, and so on.
        """
        if self.mask.ndim == 1 or has_tracer(self.mask):
            return [self.front()]
        return [front for run in jax.device_get(self) for front in run.fronts()]

    def why_empty(self) -> str:
        """Explain why the front of one run is empty. Call this only if it is.

        Returns:
            The reason, such as that every evaluation failed or that no feasible point was found.
        """
        least_violation = float(np.min(self.violation))
        if self.removed is not None and np.any(self.removed):
            return "no point meets the condition of where()"
        if not self.evaluations:
            return "nothing has been evaluated"
        if self.failures == self.evaluations:
            return f"all {self.evaluations} evaluations failed or were not finite (NaN or inf)"
        if self.state.seeks_all:
            return "no feasible point passed the acceptance test"
        return (
            f"no feasible point was found; x holds the least-violating ones (violation {least_violation:.4g})"
        )

    def __len__(self) -> int:
        if self.mask.ndim == 1:
            raise TypeError("this result is one run, so it has no seed axis; front() gives its points")
        return len(self.mask)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Result":
        runs = len(self)
        if isinstance(index, str):
            raise TypeError(
                f"only a sweep of several algorithms has labels such as {index!r}: give a position"
            )
        if not has_tracer(index):  # JAX would clamp an index that is out of range.
            if isinstance(index, tuple):
                index = tuple(axis[index] for axis in np.indices(self.mask.shape[:-1]))
            else:
                index = np.arange(runs)[index]
        return jax.tree.map(operator.itemgetter(index), self)

    def __iter__(self) -> Iterator["Result"]:
        return (self[index] for index in range(len(self)))

    def _summary(self) -> dict[str, str]:
        """Return the figures that `repr` and a notebook show, as text by label."""

        def format_range(values: np.ndarray) -> str:
            low, high = np.min(values), np.max(values)
            return f"{low:,}" if low == high else f"{low:,} to {high:,}"

        mask = np.asarray(self.mask)
        runs = {"runs": f"{mask[..., 0].size:,}"} if mask.ndim > 1 else {}
        return runs | {
            "objectives": str(self.f.shape[-1]),
            "front points": format_range(mask.sum(axis=-1)),
            "evaluations": format_range(np.asarray(self.evaluations)),
            "failures": format_range(np.asarray(self.failures)),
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
        points = (
            self.table().to_html(max_rows=_ROWS_SHOWN, max_cols=_COLUMNS_SHOWN) if np.any(self.mask) else ""
        )
        picture = draw_thumbnail(np.asarray(self.f)[np.asarray(self.mask)], self.names)
        return f"{picture}<table><caption>Result</caption>{''.join(cells)}</table>{points}"
