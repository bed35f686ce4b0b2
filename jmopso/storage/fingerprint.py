"""Settings as plain text, to tell whether stored work was made with the same ones.

These texts are stored in checkpoints, and hashed into the names of a study's files and a ledger's calls. A
change to any of them makes existing files look like another job's.
"""

import dataclasses
import functools
import hashlib
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.algorithms.protocol import Algorithm
from jmopso.core.problem import Problem
from jmopso.indicators.scaled import NamedIndicators
from jmopso.storage import migrations

_PLAIN = (type(None), bool, int, float, str)
_MAX_SHOWN_ITEMS = 8  # a longer tuple is described by a digest
_SCHEDULE_SAMPLES = 9  # steps at which a schedule is evaluated to describe it


def describe(tree: Any) -> str:
    """Return the `repr` of a plain value or a short tuple, and otherwise "#" and a digest of the leaves."""
    is_short_tuple = type(tree) is tuple and len(tree) <= _MAX_SHOWN_ITEMS
    if isinstance(tree, _PLAIN) or (is_short_tuple and all(isinstance(item, _PLAIN) for item in tree)):
        return repr(tree)
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = (
            np.asarray(leaf)
            if isinstance(leaf, (jax.Array, np.ndarray, np.generic, *_PLAIN))
            else np.array(None)
        )
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(function_name(leaf).encode() if array.dtype == object else array.tobytes())
    return f"#{digest.hexdigest()[:16]}"


def function_name(function: Any) -> str:
    """Return a callable's qualified name, looking through `functools.partial` and similar wrappers."""
    while hasattr(function, "func"):
        function = function.func
    return getattr(function, "__qualname__", type(function).__qualname__)


def describe_source(function: Any) -> str:
    """Return a function's name, its source where that can be found, and the arguments bound to it."""
    if isinstance(function, functools.partial):
        bound = (
            describe_source(value) if callable(value) else describe(value)
            for value in (*function.args, *function.keywords.values())
        )
        return " ".join([describe_source(function.func), *bound])
    try:
        return function_name(function) + inspect.getsource(function)
    except (OSError, TypeError):
        return function_name(function)


def describe_algorithm(algorithm: Algorithm, horizon: int) -> dict[str, str]:
    """Return the algorithm's class name and its settings as text. Schedules span `horizon` steps."""
    settings = {"algorithm": type(algorithm).__name__}
    omitted_defaults = migrations.get_later_settings(algorithm)
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        if field.name in omitted_defaults and value == omitted_defaults[field.name]:
            continue
        if isinstance(value, jax.tree_util.Partial):  # a schedule is identified by its values
            steps = np.linspace(0, horizon, _SCHEDULE_SAMPLES)
            with jax.numpy_dtype_promotion("standard"):
                values = [float(value(jnp.int32(step))) for step in steps]
            settings[field.name] = f"schedule({', '.join(f'{value:.5g}' for value in values)})"
        else:
            settings[field.name] = function_name(value) if callable(value) else describe(value)
    return settings


def describe_record(measure: Callable, every: int) -> str:
    """Return a text that identifies a recorded measure and how often it is recorded."""
    if isinstance(measure, NamedIndicators):  # the true front is left out, since its last digits may vary
        return f"{measure.names} {every}"
    function = getattr(measure, "func", measure)
    leaves = describe(jax.tree.leaves(measure))
    return f"{describe_source(function)} {describe_constants(function)} {leaves} {every}"


def describe_problem(problem: Problem) -> dict[str, str]:
    """Return the problem's settings as text. Its functions are checked in `behaviour` instead."""
    names = ("name", "n_var", "n_obj", "lower", "upper", "maximize", "integer", "tolerance", "args", "noisy")
    settings = {f"problem's {name}": describe(getattr(problem, name)) for name in names}
    has_function = {
        f"problem's {name}": repr(bool(getattr(problem, name)))
        for name in ("constraints", "equalities", "repair")
    }
    # Settings that format version 1 lacked are left out unless they are used, so that its files still match.
    layout, optional = problem.layout, {}
    if problem.variables is not None:
        kinds: list[tuple] = [(kind.name, kind.log, kind.origin, kind.texts) for kind in layout.kinds]
        kinds += [(kind.step, kind.limits) for kind in layout.kinds if kind.step]
        optional["problem's variables"] = describe([repr((layout.columns(), kinds)), problem.box()])
    if problem.differentiable:
        optional["problem's differentiable"] = "True"
    return settings | has_function | optional


def describe_constants(function: Any) -> str:
    """Describe the plain values that a function reads from its closure, its globals and its defaults.

    For a bound method or a callable object, the object's attributes are described.
    """
    if not inspect.isfunction(function):
        values = [*getattr(getattr(function, "__self__", function), "__dict__", {}).values()]
    else:
        scopes = inspect.getclosurevars(function)
        values = [*scopes.nonlocals.values(), *scopes.globals.values(), function.__defaults__]
        values += (function.__kwdefaults__ or {}).values()
    named = [function_name(value) if callable(value) else value for value in values]
    return describe([value for value in named if isinstance(value, (*_PLAIN, tuple, np.ndarray, Algorithm))])
