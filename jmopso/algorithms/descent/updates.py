"""Applying an optax optimiser to the flat positions of all descents."""

from typing import Any

import jax
import jax.numpy as jnp

from jmopso.algorithms.descent.directions import Directions
from jmopso.core.layout import Layout


def read_optimizer(name: str, optimizer: Any) -> Any:
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise TypeError(
            f"{name} must be an optax transformation, such as optax.adam(0.01), not {optimizer!r}"
        )
    return optimizer


class Optimizer:
    """The user's optimiser, which sees the variables' own pytree, or else Adam with a learning rate of 1."""

    def __init__(self, given: Any, layout: Layout) -> None:
        import optax  # slow to import

        self._transformation = optax.adam(1.0) if given is None else given
        self._layout = None if given is None else layout

    def _to_tree(self, x: jax.Array) -> Any:
        if (layout := self._layout) is None:
            return x
        return layout.structure.unflatten(map(jnp.reshape, layout.split(x), layout.shapes))

    def _init_one(self, x: jax.Array) -> Any:
        return self._transformation.init(self._to_tree(x))

    def init(self, x: jax.Array) -> list[jax.Array]:
        """Return the leaves of each descent's state, which unlike optax's classes can be saved and loaded."""
        return jax.tree.leaves(jax.vmap(self._init_one)(x))

    def update(self, directions: Directions, state: Any, x: jax.Array) -> tuple[jax.Array, Any]:
        """Return each descent's step and new state. One with no direction stays, and keeps its state."""

        def update_one(direction: Directions, state: Any, x: jax.Array) -> tuple[jax.Array, Any]:
            state = jax.tree.unflatten(jax.tree.structure(jax.eval_shape(self._init_one, x)), state)
            tree, after = self._transformation.update(
                self._to_tree(direction.vectors), state, self._to_tree(x)
            )
            step = jnp.concatenate([leaf.ravel().astype(x.dtype) for leaf in jax.tree.leaves(tree)])
            is_known = direction.is_known
            after = jax.tree.map(
                lambda new, old: jnp.where(is_known, new, old).astype(old.dtype), after, state
            )
            return jnp.where(is_known & jnp.isfinite(step), step, 0), jax.tree.leaves(after)

        try:
            with jax.numpy_dtype_promotion("standard"):  # optax mixes its integer count with floats
                return jax.vmap(update_one)(directions, state, x)
        except TypeError as error:
            if "missing" not in str(error):
                raise
            raise TypeError(
                f"optimizer must need only gradients, as optax.adam does, and this one needs more: {error}"
            ) from None
