"""Python values as static parts of a program, which JAX tells apart by their hash."""

import dataclasses
from typing import Any

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static:
    """An argument that is part of the program."""

    value: Any


class ByIdentity:
    """Lets an unhashable callable be part of a compilation cache key."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.value is self.value


def hashable(value: object) -> object:
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value
