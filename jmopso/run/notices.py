"""The warnings after a run. Each names what happened and the cure; an ordinary run gives none."""

from collections.abc import Iterator

import numpy as np

from jmopso.algorithms.budget import DEFAULT_STEPS
from jmopso.core import checks
from jmopso.core.problem import Problem
from jmopso.core.result import ENDINGS, Result
from jmopso.host.records import Records
from jmopso.storage.behaviour import probe_points, values_at

_X64 = 'turn on x64 with jax.config.update("jax_enable_x64", True)'
_FEW_VALUES = 256  # a range that holds fewer numbers than this cannot hold a front


def warn_about(result: Result, problem: Problem, host: Records | None, awaits_stop: bool) -> None:
    notices = [*list(_precision(result, problem))[:1], *list(_tolerance(result, problem, host))[:1]]
    if awaits_stop and (np.asarray(result.ending) == ENDINGS.index("budget")).any():
        notices.append(
            f"the default limit of {DEFAULT_STEPS} steps ended the run before its stop rule did: "
            "give steps= or evaluations=, or steps=math.inf for no limit"
        )
    if host and host.first_error:
        notices.append(
            f"{np.sum(result.failures):,} evaluations failed, and the first error was {host.first_error}. "
            'With on_error="raise" a new error comes with its traceback'
        )
    for notice in notices:
        checks.warn(notice)


def _precision(result: Result, problem: Problem) -> Iterator[str]:
    dtype, (lower, upper) = result.f.dtype, problem.box()
    cure = f"subtract the offset, or {_X64}" if dtype == np.float32 else "subtract the offset"
    step = np.spacing(np.maximum(abs(lower), abs(upper)).astype(dtype)).astype(float)
    whole = problem.layout.is_integer()
    coarse = np.where(whole, step > 2, (upper > lower) & (upper - lower < _FEW_VALUES * step))
    for index in np.flatnonzero(coarse)[:1]:
        yield f"{dtype} tells too few values of the variable {problem.layout.names()[index]} apart: {cure}"

    f = np.asarray(result.f).reshape(-1, *result.f.shape[-2:])[0]
    best = result.state.memory.best
    x = np.asarray(best.x).reshape(-1, *best.x.shape[-2:])[0][np.isfinite(f).all(axis=1)]
    f = f[np.isfinite(f).all(axis=1)]
    # Points that lie far apart, whose large values differ by mere rounding.
    if len(f) > 1 and problem.n_obj > 1 and (np.ptp(x, axis=0) > 0.1 * (upper - lower))[~whole].any():
        step = np.spacing(abs(f).max(axis=0))
        for index in np.flatnonzero((np.ptp(f, axis=0) < _FEW_VALUES / 4 * step) & (step > 1e-3))[:1]:
            name = result.names[index]
            yield f"{dtype} tells too few values of the objective {name} apart: {cure}"


def _tolerance(result: Result, problem: Problem, host: Records | None) -> Iterator[str]:
    if not problem.equalities:
        return
    largest = terms = host.largest_equalities if host else None
    if largest is None or terms is None:
        points = probe_points(problem)
        largest = np.nan_to_num(abs(np.asarray(values_at(problem, points).equalities))).max(axis=0)
        # The size of an equality's terms shows in its answer to a small relative change of the variables.
        x = np.resize(np.asarray(result.state.memory.best.x), points.shape)
        signs = np.where(np.arange(len(x))[:, None] % 2, 1, np.random.default_rng(0).choice([-1, 1], x.shape))
        here, near = (np.asarray(values_at(problem, x * (1 + h * signs)).equalities) for h in (0, 1e-3))
        terms = np.quantile(np.nan_to_num(abs(near - here)), 0.75, axis=0) / 1e-3
    tolerance, dtype = float(problem.tolerance), result.f.dtype
    for index in np.flatnonzero((largest > 0) & (largest <= tolerance))[:1]:
        yield (
            f"tolerance={tolerance:g} binds nothing: equality {index + 1} is within {largest[index]:.2g} "
            f"of 0 at every point tried. Lower tolerance to about {largest[index] * 1e-4:.0e}"
        )
    rounding = terms * np.finfo(dtype).eps / 2
    for index in np.flatnonzero((rounding > tolerance) & ~problem.layout.is_integer().all())[:1]:
        yield (
            f"tolerance={tolerance:g} is finer than {dtype} rounds the terms of equality {index + 1}: raise "
            f"tolerance to about {10 * rounding[index]:.0e}" + f", or {_X64}" * (dtype == np.float32)
        )
