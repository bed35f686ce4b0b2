"""Tests of whether the user's code still behaves as it did when some work was stored.

Stored work carries evidence of that behaviour: a problem's values at known points, and a digest of the
program that JAX makes of a user's algorithm. Whatever cannot be confirmed counts as changed.
"""

import dataclasses
import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax import programs
from jmopso._jax.stored import lowered_contents
from jmopso.algorithms import BY_NAME, stepping
from jmopso.algorithms.protocol import Algorithm
from jmopso.core import checks, evaluation
from jmopso.core.functions import Functions, Values
from jmopso.core.problem import Problem
from jmopso.core.pytree import float_dtype, freeze_objects, thaw_objects
from jmopso.core.repair import apply_repair, clip_and_round
from jmopso.core.request import Answer
from jmopso.core.result import Result
from jmopso.core.space import Space
from jmopso.core.state import Budget, State
from jmopso.storage import contents, fingerprint

Witness = tuple[np.ndarray, np.ndarray]  # a flat point, and all its values in one vector

_PROBES = 64  # fixed points at which a JAX problem is evaluated
_HOST_CHECKS = 3  # stored points at which a host function is called again
_MAX_REPEATS = 5  # extra calls at one point, to estimate a host function's noise
# A gap of more standard deviations than this is a change in the function. The margin is wide because the
# estimate rests on few repeats, and because selection favours points whose noise was favourable.
_MAX_DEVIATIONS = 12
_PROBE_TOLERANCE = 2e-6  # relative to each column's largest value at the probe points
_HOST_TOLERANCE, _HOST_TOLERANCE_VERSION_1 = 1e-9, 1e-5  # relative to each stored value
_MIN_MATCHING_SHARE = 0.9  # of the stored points, at which a JAX problem must give its stored values

_last_programs: dict[int, str] = {}  # the latest digest of a step, by the hash of an algorithm and its space


def probe_points(problem: Problem, count: int = _PROBES) -> np.ndarray:
    """Return fixed flat points that are spread over the box by the golden-ratio sequence."""
    lower, upper = problem.box()
    fractions = np.arange(1, count * problem.n_var + 1).reshape(count, -1) * (5**0.5 - 1) / 2 % 1
    return clip_and_round(problem, lower + fractions * (upper - lower))


evaluate_compiled = programs.jit(Problem.values)


class Behaviour:
    """The present behaviour of a problem's functions, to compare with stored evidence.

    Calls of a host function are cached, so each is made once however many files are checked.

    Attributes:
        probed: A JAX problem's values at the probe points. It is None for a host problem.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._host_calls = problem, dict[bytes, list[np.ndarray]]()
        self._args = contents.digest_args(problem)
        self.probed: Any = None
        if not problem.host:
            _drop_stale_programs(problem)
            self.probed = jax.device_get(evaluate_compiled(problem, probe_points(problem)))
        self._repaired_probes = self._repair_probes()

    @functools.cached_property
    def first_values(self) -> np.ndarray:
        """A JAX problem's objectives and violation at 8 probe points, as format version 1 took them."""
        values = (
            evaluate_compiled(self._problem, probe_points(self._problem, 8))
            if self._problem.noisy
            else self.probed
        )
        return np.column_stack(values[:2])[:8]

    def collect_evidence(self, witnesses: list[tuple]) -> dict[str, Any]:
        """Return the evidence to store beside a result.

        A host function is not called for this. Its evidence is `witnesses`, the first points that the run
        evaluated, with their values.
        """
        current = contents.digest_args(self._problem)
        # An attribute that changes while the functions run, such as a call counter, is not a setting.
        args = {name: digest for name, digest in self._args.items() if current.get(name) == digest}
        return {**self._probe_evidence, "witnesses": witnesses, "args": args}

    @property
    def _probe_evidence(self) -> dict[str, Any]:
        """The values at the probe points and the repaired probe points, under their stored keys."""
        return {
            "probed": None if self.probed is None else _stack_values(self.probed),
            "repairs": self._repaired_probes,
        }

    def find_changed_arg(self, evidence: dict[str, Any]) -> str | None:
        """Return the name of an attribute in `args` that has changed since `evidence` was stored, or None.

        Files of earlier releases hold no digests of `args`, and so show no change.
        """
        stored = evidence.get("args", {})
        return next((name for name, digest in self._args.items() if stored.get(name, digest) != digest), None)

    def reproduces(
        self, result: Result, evidence: dict[str, Any] | None, *, trust_noise: bool = True
    ) -> bool:
        """Return whether the present functions give the values in `result` and in `evidence`.

        A file of format version 1 has no evidence, so only its result's points are checked. With
        `trust_noise`, a host function's values may differ by as much as its own noise explains.
        """
        current, witnesses = self._probe_evidence, (evidence or {}).get("witnesses", [])
        if evidence and not all(
            is_close(evidence[name], current[name], _PROBE_TOLERANCE) for name in ("probed", "repairs")
        ):
            return False
        x, stored = _extract_first_run(result)
        if self._problem.host:
            tolerance = _HOST_TOLERANCE if evidence else _HOST_TOLERANCE_VERSION_1
            extremes = np.unique([stored[:, 0].argmin(), stored[:, 0].argmax()]).tolist() if len(x) else []
            pairs = [*witnesses, *((x[row], stored[row]) for row in extremes)][:_HOST_CHECKS]
            return self._reproduces_host_values(pairs, tolerance, trust_noise)
        if self._problem.noisy or not len(x):
            return True
        recomputed = evaluate_compiled(self._problem, np.resize(x, (_PROBES, x.shape[1]))).f[: len(x)]
        f, spread = stored[:_PROBES, :-1], np.ptp(np.nan_to_num(self.probed.f, posinf=0, neginf=0), axis=0)
        # Another compiled program rounds differently, which a steep function can magnify at a few points.
        is_match = np.isclose(np.asarray(recomputed), f, rtol=1e-4, atol=1e-3 * spread).all(axis=1)
        return bool(is_match.mean() >= _MIN_MATCHING_SHARE)

    def _repair_probes(self) -> np.ndarray | None:
        """Return 8 probe points after `repair`, or None if there is no repair or it is not deterministic."""
        if self._problem.repair is None:
            return None
        x: Any = probe_points(self._problem, 8)
        x = x if self._problem.host else jnp.asarray(x)
        first, second = (np.asarray(apply_repair(self._problem, x)) for _ in range(2))
        return first if is_close(first, second, 0) else None

    def _reproduces_host_values(self, pairs: list[tuple], tolerance: float, trust_noise: bool) -> bool:
        """Return whether the host function gives the stored values again, up to its own noise.

        If some value differs, the noise is estimated from more and more repeated calls at that point.
        """
        differing = [
            (x, stored)
            for x, stored in pairs
            if not is_close(stored, self._call(x, 0)[: len(stored)], tolerance)
        ]
        if not differing:
            return True
        x = differing[0][0]
        for count in range(2, 2 + _MAX_REPEATS * trust_noise):
            repeats = [self._call(x, number) for number in range(count)]
            if len({len(row) for row in repeats}) > 1 or not np.isfinite(np.array(repeats)).all():
                return False
            noise = np.std(repeats, axis=0, ddof=1)
            if not noise.any() and not self._problem.noisy:
                return False
            if all(_is_within_noise(stored, self._call(x, 0), noise, tolerance) for x, stored in differing):
                return True
        return False

    def _call(self, x: np.ndarray, number: int) -> np.ndarray:
        """Return the values of the host function's call number `number` at `x`, counted from 0."""
        answers = self._host_calls.setdefault(x.tobytes(), [])
        while len(answers) <= number:
            try:
                answers.append(_stack_values(self._problem.values(x[None], len(answers)))[0])
            except Exception:  # the function gave values here before, so an error counts as a change
                answers.append(np.full(1, np.nan))
        return answers[number]


def make_witness(x: np.ndarray, values: Values, row: int) -> Witness:
    """Return one evaluated point with its values, as evidence of how a host function behaves."""
    return x[row], _stack_values(values)[row]


def _stack_values(values: Values) -> np.ndarray:
    """Put the objectives, violation, constraints and equalities in one row for each point."""
    return np.column_stack(values)


def _is_within_noise(stored: np.ndarray, current: np.ndarray, noise: np.ndarray, tolerance: float) -> bool:
    """Return whether the values differ by no more than noise and rounding explain."""
    n = len(stored)
    if len(current) < n or len(noise) < n:
        return False
    allowed = _MAX_DEVIATIONS * noise[:n] + tolerance * abs(stored)
    # The violation is 0 wherever the noise left a point feasible, so a zero gets the widest margin.
    is_zero = (stored == 0) | (current[:n] == 0)
    return bool((abs(current[:n] - stored) <= np.where(is_zero, allowed.max(), allowed)).all())


def _extract_first_run(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the first seed's flat points whose values are finite, and their objectives and violation."""
    space = result.state.space
    values = np.concatenate([result.f, np.asarray(result.violation)[..., None]], axis=-1).astype(float)
    values = values.reshape(-1, *values.shape[-2:])[0]
    x = space.layout.flatten(result.x, xp=np).reshape(-1, space.n_var)[: len(values)]
    is_finite = np.isfinite(values).all(axis=1)
    return x[is_finite], values[is_finite]


def is_close(a: np.ndarray | None, b: np.ndarray | None, tolerance: float) -> bool:
    """Return whether `a` equals `b` to within `tolerance` times the largest magnitude in each column of `b`.

    The entries of a vector are each compared on their own scale. None equals only None.
    """
    if a is None or b is None or a.shape != b.shape:
        return a is b
    scale = np.abs(np.nan_to_num(b, posinf=0, neginf=0))
    scale = scale.max(axis=0) if b.ndim > 1 else scale
    return bool(np.isclose(a, b, rtol=0, atol=tolerance * scale, equal_nan=True).all())


def _digest_program(function: Callable, *arguments: Any) -> str:
    """Return a digest of the program that JAX lowers `function` to, with its constants."""
    text, constants = lowered_contents(jax.jit(lambda *arguments: function(*arguments)).lower(*arguments))
    without_symbol_names = re.sub(r"@[\w.<>-]+|@\"[^\"]*\"", "", text)
    return hashlib.sha256(without_symbol_names.encode() + constants).hexdigest()[:16]


def _drop_stale_programs(problem: Problem) -> None:
    """Drop the compiled programs if the globals that the problem's functions read have changed.

    JAX keeps the values that globals had when it traced a function. This also warns if an object in `args`
    has changed, since the problem keeps that object's earlier values.
    """
    x, key = probe_points(problem, 17), jax.random.key(0) if problem.noisy else None
    functions = problem.functions
    # JAX has never seen this wrapper, so it cannot reuse an earlier trace.
    untraced = dataclasses.replace(functions, objectives=lambda *a, **k: functions.objectives(*a, **k))

    def digest_evaluation(functions: Functions) -> str:
        return _digest_program(
            lambda f, x: evaluation.evaluate_traced(f, problem.layout, x, key), functions, x
        )

    if digest_evaluation(functions) != (fresh := digest_evaluation(untraced)):
        programs.clear_programs()
    args = freeze_objects(thaw_objects(problem.args, now=True))
    is_changed = len({jax.tree.structure(each) for each in (args, problem.args)}) > 1
    if is_changed and digest_evaluation(dataclasses.replace(untraced, args=args)) != fresh:
        checks.warn(
            f"an object in the args of {problem!r} has changed since that problem was made. It keeps the "
            "earlier values: for the new ones, make a new Problem"
        )


def collect_algorithm_evidence(algorithm: Algorithm, problem: Problem) -> dict[str, str] | None:
    """Return the evidence for a user's own algorithm or operator: digests of its first step and its source.

    A built-in algorithm with no user's function gives None, since its settings describe it fully.
    """
    functions = [
        value
        for setting in vars(algorithm).values()
        for value in (setting if isinstance(setting, tuple) else [setting])  # an optimiser is two functions
        if callable(value) and not isinstance(value, jax.tree_util.Partial)
    ]
    if type(algorithm) in BY_NAME.values() and not functions:
        return None

    def take_first_step(algorithm: Algorithm, space: Space) -> State:
        budget = Budget(*jnp.full(3, 250, jnp.int32))
        state = stepping.first_state(algorithm, jnp.zeros(4, jnp.uint32), space, budget, None)
        f = jnp.zeros((len(state.x), space.n_obj), state.x.dtype)
        return stepping.next_state(algorithm, state, Answer(Values(f, f[:, 0], f[:, :0], f[:, :0])), None)[0]

    arguments = algorithm, Space.of(problem)
    program, key = (
        _digest_program(take_first_step, *arguments),
        hash((jax.tree.structure(arguments), float_dtype())),
    )
    if _last_programs.get(key) != program:
        programs.clear_programs()
        _last_programs[key] = program
    methods = [value for _, value in inspect.getmembers(type(algorithm), inspect.isfunction)]
    user_methods = [f for f in methods if not f.__module__.startswith(("jmopso.", "dataclasses", "typing"))]
    return {
        "program": program,
        "source": fingerprint.describe([fingerprint.describe_source(f) for f in (*user_methods, *functions)]),
        "tools": " ".join([metadata.version("jmopso"), jax.__version__, jax.default_backend()]),
    }


def is_same_algorithm(stored: dict[str, str] | None, current: dict[str, str] | None) -> bool:
    """Compare two algorithms' evidence by their programs.

    The sources are compared instead if the release of jmopso or JAX, or the backend, differs.
    """
    if stored is None or current is None:
        return stored is current
    criterion = "program" if stored["tools"] == current["tools"] else "source"
    return stored[criterion] == current[criterion]
