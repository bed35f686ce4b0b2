"""Python values as static parts of a program, which JAX tells apart by their hash."""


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
