"""Problems written for pymoo, and ours for pymoo's algorithms."""

import copy
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jmopso.core import tally
from jmopso.core.problem import Problem
from jmopso.core.repair import evaluated_at
from jmopso.parts.decomposition import spread_out


def from_pymoo(problem: Any) -> Problem:
    """A pymoo problem, with its constraints, evaluated on the host a batch at a time."""
    if not all(hasattr(problem, name) for name in ("evaluate", "xl", "xu", "n_obj", "n_ieq_constr")):
        raise TypeError(f"from_pymoo takes an instance of pymoo's Problem, not {problem!r}")
    if getattr(problem, "vars", None):
        raise ValueError("pymoo's mixed `vars` are not supported: use Problem(..., variables=..., host=True)")
    if problem.xl is None or problem.xu is None:
        raise ValueError("the pymoo problem has no bounds: set its xl and xu")
    counts = {"F": problem.n_obj, "G": problem.n_ieq_constr, "H": problem.n_eq_constr}
    kind = np.dtype(problem.vtype or float)
    return Problem(
        functools.partial(_evaluate, problem, [name for name, count in counts.items() if count], kind),
        np.broadcast_to(problem.xl, problem.n_var),
        np.broadcast_to(problem.xu, problem.n_var),
        constraints=counts["G"] > 0,
        equalities=counts["H"] > 0,
        integer=kind.kind in "biu",
        host=True,
        batched=True,
        n_obj=problem.n_obj,
        name=type(problem).__name__,
        true_front=_known_front(problem),
    )


def _evaluate(problem: Any, outputs: list[str], kind: np.dtype, x: np.ndarray) -> Any:
    return problem.evaluate(x.astype(kind), return_values_of=outputs)


def _known_front(problem: Any) -> Callable[[int], np.ndarray] | None:
    """The front, where pymoo computes it. One that it would download is left alone."""
    from unittest import mock  # slow to import

    with mock.patch("pymoo.util.remote.Remote.load", side_effect=LookupError):
        try:
            front = np.array(copy.copy(problem).pareto_front(), float, ndmin=2)
        except Exception:  # it needs a download or arguments, or has none
            return None
    is_front = front.shape[1:] == (problem.n_obj,) and front.size and np.isfinite(front).all()
    return functools.partial(_thinned, front) if is_front else None


def _thinned(front: np.ndarray, n: int) -> np.ndarray:
    span = np.ptp(front, axis=0)
    return front[spread_out(front / np.where(span > 0, span, 1), n, first=np.unique(front.argmin(axis=0)))]


def to_pymoo(problem: Problem) -> Any:
    """The problem as pymoo takes it: flat, minimised, and with its discrete variables rounded.

    Its `decode(X)` gives pymoo's rows as the problem's own `x`.
    """
    from pymoo.core.problem import Problem as Theirs

    if not isinstance(problem, Problem):
        raise TypeError(f"to_pymoo takes a jmopso.Problem, not {problem!r}")
    (lower, upper), calls = problem.box(), itertools.count()
    room = 0.5 * (problem.layout.is_integer() & ~problem.layout.is_log())
    signs = np.where(problem.maximize, -1, 1)
    # A host function's constraints cannot be counted without a call, so pymoo gets their summed excess.
    count = (
        int(problem.constrained)
        if problem.host
        else problem.traits.n_constraints + problem.traits.n_equalities
    )

    class Adapted(Theirs):
        def decode(self, x: np.ndarray) -> Any:
            return problem.layout.unflatten(evaluated_at(problem, np.atleast_2d(x)), cast=False)

        def _evaluate(self, x: np.ndarray, out: dict, *args: Any, **options: Any) -> None:
            tally.add(len(x))
            found = problem.values(evaluated_at(problem, x), next(calls))
            f, violation, g, h = (np.asarray(column, float) for column in found)
            out["F"] = f * signs
            if problem.constrained:
                out["G"] = violation if problem.host else np.hstack([g, abs(h) - problem.tolerance])

        def _calc_pareto_front(self, *args: Any, **options: Any) -> np.ndarray | None:
            return problem.true_front and problem.pareto_front() * signs

    sizes = {"n_var": problem.n_var, "n_obj": problem.n_obj, "n_ieq_constr": count}
    return Adapted(**sizes, xl=lower - room, xu=upper + room)
