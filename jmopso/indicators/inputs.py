"""What the indicators share: reading their arguments, and a nearest-neighbour search, in NumPy or JAX."""

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jmopso._jax.tracing import has_tracer
from jmopso.core import checks
from jmopso.core.pytree import float_dtype
from jmopso.core.result import Result

Array = jax.Array | np.ndarray
Front = ArrayLike | Result
Scalar = jax.Array | np.float64  # An indicator's value is a JAX array only if an argument is traced.

_PAIRS_PER_BLOCK = 2**18  # This bounds the memory that the pairwise differences take.
_PAIRS_IN_CACHE = 2**14  # NumPy is fastest with blocks that stay in a core's cache.
_P = ParamSpec("_P")


def reads_results(indicator: Callable[_P, Any]) -> Callable[_P, Any]:
    """Decorate an indicator so that it takes a `Result`, and gives a value for each of its runs."""
    signature = inspect.signature(indicator)

    @functools.wraps(indicator)
    def wrapper(*args: _P.args, **options: _P.kwargs) -> Any:
        if not isinstance(result := args[0] if args else options.get("f"), Result):
            return indicator(*args, **options)
        arguments = signature.bind(*args, **options).arguments
        if "maximize" in signature.parameters:
            arguments.setdefault("maximize", result.maximize)
        reference: Any = arguments.get("reference")
        if hasattr(reference, "iloc") and set(result.names) <= set(reference.axes[-1]):
            arguments["reference"] = reference[list(result.names)]
        xp: ModuleType = jnp if has_tracer(result.f, arguments.get("mask"), reference) else np
        shape, masks = result.mask.shape, xp.asarray(result.mask)
        if arguments.get("mask") is not None:
            masks = masks & xp.broadcast_to(xp.asarray(arguments["mask"], bool), shape)
        runs = xp.asarray(result.f).reshape(-1, *result.f.shape[-2:]), masks.reshape(-1, shape[-1])

        def score(f: Array, mask: Array) -> Any:
            return indicator(**arguments | {"f": f, "mask": mask})  # type: ignore[call-arg,arg-type]

        values = jax.vmap(score)(*runs) if xp is jnp else np.array(list(map(score, *runs)))
        return values.reshape(shape[:-1])[()]

    return wrapper


def read_arguments(
    f: Front, mask: ArrayLike | None, reference: ArrayLike | None = None, maximize: ArrayLike = False
) -> tuple[ModuleType, Array, Array, Any]:
    """Check an indicator's arguments, and negate the maximised objectives.

    Returns:
        The array module, which is `jax.numpy` if an argument is traced and else `numpy`; the minimised
        objectives, with ignored points set to 0; the mask of the points that count; and the minimised
        reference, or None if none was given.
    """
    xp, dtype = (jnp, float_dtype()) if has_tracer(f, mask, reference) else (np, np.dtype(float))
    target = None if reference is None else xp.asarray(checks.as_array(reference)).astype(dtype)
    points = checks.as_array(f)
    if points.shape == (0,):  # An empty list does not show the number of objectives.
        points = points.reshape(0, 1 if target is None or not target.ndim else target.shape[-1])
    points = xp.asarray(checks.point_set("f", points)).astype(dtype)
    n_obj = points.shape[1]
    is_valid = checks.row_mask(mask, points) & xp.isfinite(points).all(axis=1)
    signs = np.where(checks.flags("maximize", maximize, n_obj, "objective"), -1, 1).astype(dtype)
    if target is not None:
        if target.shape[-1:] != (n_obj,):
            raise ValueError(f"reference has shape {target.shape}, but f has {n_obj} objectives")
        if not has_tracer(target) and not np.isfinite(target).all():
            raise ValueError("reference must be finite")
        target = target * np.broadcast_to(signs, target.shape)
    if not len(points):  # With one masked point in place of none, no reduction needs an empty case.
        points, is_valid = xp.zeros((1, n_obj), dtype), xp.zeros(1, bool)
    return xp, xp.where(is_valid[:, None], points * signs[None, :], 0), is_valid, target


def min_distances(
    xp: ModuleType,
    distance: Callable[[Array], Array],
    queries: Array,
    candidates: Array,
    mask: Array,
    *,
    skip_self: bool = False,
) -> Array:
    """For each query, return the least `distance(candidate - query)` over the candidates in `mask`.

    The queries are taken in blocks, to bound memory. With `skip_self`, query i ignores candidate i.
    """

    def search_block(block: Array, index: Array) -> Array:
        allowed = mask & (xp.arange(len(candidates)) != index) if skip_self else mask
        if xp is jnp:
            gaps = candidates - block[..., None, :]
        else:  # With the objectives outermost in memory, NumPy combines them ten times faster.
            gaps = np.subtract(candidates.T[:, None, :], block.T[:, :, None], order="C").transpose(1, 2, 0)
        return xp.where(allowed, distance(gaps), xp.inf).min(axis=-1)

    n, size = len(queries), max((_PAIRS_PER_BLOCK if xp is jnp else _PAIRS_IN_CACHE) // len(candidates), 1)
    if xp is jnp:
        return jax.lax.map(lambda row: search_block(*row), (queries, jnp.arange(n)), batch_size=min(size, n))
    index, candidates = np.arange(n)[:, None], np.asfortranarray(candidates)
    blocks = [search_block(queries[i : i + size], index[i : i + size]) for i in range(0, n, size)]
    return np.concatenate(blocks)
