"""Batches: runs whose algorithms differ only in traced coefficients, and so share one compiled program."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.algorithms.protocol import Algorithm, check_compatible
from jmopso.core.result import Result
from jmopso.run.description import RunDescription

Label = TypeVar("Label", bound=Hashable)


def find_batch_key(description: RunDescription, algorithm: Algorithm) -> Hashable:
    """Check another algorithm against a described run, and return a key that is equal within a batch."""
    problem = description.searched_problem
    check_compatible(algorithm, problem)
    fitted, budget = description.budget.fit(algorithm, problem, description.start)
    if problem.host:  # its calls are made one run at a time, so a batch would gain nothing
        return object()
    return jax.tree.structure((algorithm, fitted)), *map(int, jax.tree.leaves(budget))


def group_into_batches(
    description: RunDescription, algorithms: Mapping[Label, Algorithm]
) -> list[list[Label]]:
    """Group the labels of the algorithms that can run as one batch, in the order of first appearance."""
    batches: dict[Hashable, list[Label]] = {}
    for label, algorithm in algorithms.items():
        batches.setdefault(find_batch_key(description, algorithm), []).append(label)
    return list(batches.values())


def describe_batch(
    description: RunDescription, algorithms: Sequence[Algorithm], repeats: int
) -> RunDescription:
    """Describe a batch in which each of the algorithms makes `repeats` consecutive runs.

    `description` gives the problem and the options. Its starting points must suit these algorithms' size.
    """
    problem, start = description.searched_problem, description.start
    rows = [jax.tree.leaves(description.budget.fit(algorithm, problem, start)[0]) for algorithm in algorithms]
    xp: ModuleType = jnp if has_tracer(rows) else np
    coefficients = (
        xp.repeat(xp.asarray(rows, float), repeats, axis=0) if rows[0] and not problem.host else None
    )
    return dataclasses.replace(description, algorithm=algorithms[0], coefficients=coefficients)


def fold_batch(result: Result, count: int) -> Result:
    """Give the result of a batch one axis for its `count` algorithms, and one for their seeds."""
    result = result if has_tracer(result.f) else jax.device_get(result)
    return jax.tree.map(lambda leaf: leaf.reshape(count, len(leaf) // count, *leaf.shape[1:]), result)


def split_batch(result: Result, count: int) -> list[Result]:
    """Split the result of a batch into the sweeps of its `count` algorithms."""
    leaves, structure = jax.tree.flatten(fold_batch(result, count))
    return [jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]) for index in range(count)]
