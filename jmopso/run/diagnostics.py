"""The warnings after a run. Each names what happened and the cure, and an ordinary run gives none."""

from collections.abc import Iterator

import numpy as np

from jmopso.algorithms.budget import DEFAULT_STEPS
from jmopso.core import checks
from jmopso.core.focus import describe_miss
from jmopso.core.problem import Problem
from jmopso.core.result import ENDINGS, Result
from jmopso.host.recorder import Recorder
from jmopso.storage.behaviour import evaluate_compiled, probe_points

_ENABLE_X64 = 'turn on x64 with jax.config.update("jax_enable_x64", True)'
_MIN_VARIABLE_VALUES = 256  # a range that holds fewer floating-point numbers cannot resolve a front
_MIN_OBJECTIVE_VALUES = 64  # the same, for the range of an objective over the result
_COARSE_SPACING = 1e-3  # floating-point numbers that lie further apart than this point to a large offset
_WIDE_SPREAD = 0.1  # points lie far apart if they span this fraction of a real variable's range
_PERTURBATION = 1e-3  # the relative change of the variables that reveals the size of an equality's terms


def warn_about(result: Result, problem: Problem, host: Recorder | None, *, awaits_stop: bool) -> None:
    """Give the warnings that apply: at most one about precision, and one about the tolerance."""
    messages = list(_check_precision(result, problem))[:1] + list(_check_tolerance(result, problem, host))[:1]
    if awaits_stop and (np.asarray(result.ending) == ENDINGS.index("budget")).any():
        messages.append(
            f"the default limit of {DEFAULT_STEPS} steps ended the run before its stop rule did: "
            "give steps= or evaluations=, or steps=math.inf for no limit"
        )
    if message := describe_miss(result):
        messages.append(message)
    if host and host.first_error:
        messages.append(
            f"{np.sum(result.failures):,} evaluations failed, and the first error that this call met was "
            f"{host.first_error}. "
            'With on_error="raise" a new error comes with its traceback'
        )
    for message in messages:
        checks.warn(message)


def _check_precision(result: Result, problem: Problem) -> Iterator[str]:
    """Yield a message if the dtype is too coarse for a variable's range, or for an objective's."""
    dtype, (lower, upper) = result.f.dtype, problem.box()
    cure = f"subtract the offset, or {_ENABLE_X64}" if dtype == np.float32 else "subtract the offset"
    spacing = np.spacing(np.maximum(abs(lower), abs(upper)).astype(dtype)).astype(float)
    is_integer = problem.layout.is_integer()
    is_narrow = (upper > lower) & (upper - lower < _MIN_VARIABLE_VALUES * spacing)
    for index in np.flatnonzero(np.where(is_integer, spacing > 2, is_narrow))[:1]:
        yield f"{dtype} tells too few values of the variable {problem.layout.names()[index]} apart: {cure}"

    # In the first seed's result, look for points that lie far apart but whose objectives differ by rounding.
    f = np.asarray(result.f).reshape(-1, *result.f.shape[-2:])[0]
    best, is_finite = result.state.memory.best, np.isfinite(f).all(axis=1)
    x, f = np.asarray(best.x).reshape(-1, *best.x.shape[-2:])[0][is_finite], f[is_finite]
    if len(f) <= 1 or problem.n_obj <= 1:
        return
    if (np.ptp(x, axis=0) > _WIDE_SPREAD * (upper - lower))[~is_integer].any():
        spacing = np.spacing(abs(f).max(axis=0))
        is_coarse = (np.ptp(f, axis=0) < _MIN_OBJECTIVE_VALUES * spacing) & (spacing > _COARSE_SPACING)
        for index in np.flatnonzero(is_coarse)[:1]:
            yield f"{dtype} tells too few values of the objective {result.names[index]} apart: {cure}"


def _check_tolerance(result: Result, problem: Problem, host: Recorder | None) -> Iterator[str]:
    """Yield a message if the tolerance of an equality is too loose to matter, or finer than rounding."""
    if not problem.equalities:
        return
    if host:  # its calls are costly, so the residuals that the run saw must serve
        largest = term_sizes = host.largest_equalities
    else:
        largest, term_sizes = _probe_equalities(result, problem)
    tolerance, dtype = float(problem.tolerance), result.f.dtype
    for index in np.flatnonzero((largest > 0) & (largest <= tolerance))[:1]:
        yield (
            f"tolerance={tolerance:g} binds nothing: equality {index + 1} is within {largest[index]:.2g} "
            f"of 0 at every point tried. Lower tolerance to about {largest[index] * 1e-4:.0e}"
        )
    rounding = term_sizes * np.finfo(dtype).eps / 2
    for index in np.flatnonzero((rounding > tolerance) & ~problem.layout.is_integer().all())[:1]:
        yield (
            f"tolerance={tolerance:g} is finer than {dtype} rounds the terms of equality {index + 1}: raise "
            f"tolerance to about {10 * rounding[index]:.0e}" + f", or {_ENABLE_X64}" * (dtype == np.float32)
        )


def _probe_equalities(result: Result, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each equality's largest residual in the box, and the size of its terms at the best points."""

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.asarray(evaluate_compiled(problem, x).equalities)

    points = probe_points(problem)
    largest = np.nan_to_num(abs(residuals(points))).max(axis=0)
    # The size of an equality's terms shows in its response to a small relative change of the variables.
    x = np.resize(np.asarray(result.state.memory.best.x), points.shape)
    signs = np.where(np.arange(len(x))[:, None] % 2, 1, np.random.default_rng(0).choice([-1, 1], x.shape))
    before, after = (residuals(x * (1 + change * signs)) for change in (0, _PERTURBATION))
    return largest, np.quantile(np.nan_to_num(abs(after - before)), 0.75, axis=0) / _PERTURBATION
