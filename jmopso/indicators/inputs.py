"""Reading an indicator's arguments, for NumPy or for JAX."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core import checks
from jmopso.core.pytree import float_dtype

_PAIRS_PER_BLOCK = 2**18


def read(f: Any, mask: Any, reference: Any = None, maximize: Any = False) -> tuple[Any, Any, Any, Any]:
    """The array module, minimised `f` with unused rows zeroed, the mask, and the minimised reference."""
    xp, dtype = (jnp, float_dtype()) if has_tracer(f, mask, reference) else (np, np.dtype(float))
    if reference is not None:
        reference = xp.asarray(checks.as_array(reference)).astype(dtype)
    f = checks.as_array(f)
    if f.shape == (0,):
        f = f.reshape(0, 1 if reference is None or not reference.ndim else reference.shape[-1])
    f = xp.asarray(checks.point_set("f", f)).astype(dtype)
    mask = checks.row_mask(mask, f) & xp.isfinite(f).all(axis=1)
    signs = np.where(checks.flags("maximize", maximize, f.shape[1], "objective"), -1, 1).astype(dtype)
    if reference is not None:
        if reference.shape[-1:] != f.shape[1:]:
            raise ValueError(f"reference has shape {reference.shape}, but f has {f.shape[1]} objectives")
        if not has_tracer(reference) and not np.isfinite(reference).all():
            raise ValueError("reference must be finite")
        reference = reference * np.broadcast_to(signs, reference.shape)
    if not len(f):  # one unused row spares every reduction an empty case
        f, mask = xp.zeros((1, f.shape[1]), dtype), xp.zeros(1, bool)
    return xp, xp.where(mask[:, None], f * signs[None, :], 0), mask, reference


def least(
    xp: Any, cost: Callable[[Any], Any], own: Any, others: Any, usable: Any, *, skip_self: bool = False
) -> Any:
    """For each row of `own`, the least `cost(other - own)` over the usable others, in blocks of rows."""

    def block(rows: Any, index: Any) -> Any:
        allowed = usable & (xp.arange(len(others)) != index) if skip_self else usable
        return xp.where(allowed, cost(others - rows[..., None, :]), xp.inf).min(axis=-1)

    size = max(_PAIRS_PER_BLOCK // len(others), 1)
    if xp is jnp:
        return jax.lax.map(
            lambda row: block(*row), (own, jnp.arange(len(own))), batch_size=min(size, len(own))
        )
    index = np.arange(len(own))[:, None]
    return np.concatenate([block(own[i : i + size], index[i : i + size]) for i in range(0, len(own), size)])
