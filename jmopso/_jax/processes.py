"""JAX in several processes."""

from typing import Any


def gather(tree: Any) -> Any:
    """The arrays of every process of a distributed program, joined along their first axis."""
    from jax.experimental import multihost_utils  # slow to import

    return multihost_utils.process_allgather(tree, tiled=True)
