"""Operations of our own that JAX can trace. Each gives back its operands."""

from collections.abc import Callable
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def identity(name: str, on_cpu: Callable) -> Callable:
    """A function that gives back its arrays. In a program for a CPU, `on_cpu` takes its place."""
    primitive = _identity(name, lambda: None)
    mlir.register_lowering(primitive, mlir.lower_fun(on_cpu, multiple_results=True), platform="cpu")
    ad.primitive_jvps[primitive] = lambda leaves, tangents: (primitive.bind(*leaves), list(tangents))
    return primitive.bind


def watched_tangents(name: str, forward: Callable[[], None], reverse: Callable[[], None]) -> Callable:
    """A function that gives back tangents, and calls `forward` or `reverse` as that mode uses them."""
    primitive = _identity(name, forward)

    def transpose(cotangents: list, *_: Any) -> list:
        if not all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
            reverse()
        return [None] * len(cotangents)

    ad.deflinear2(primitive, transpose)
    return primitive.bind


def _identity(name: str, on_use: Callable[[], None]) -> Primitive:
    def use(*leaves: Any) -> tuple:
        on_use()
        return leaves

    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(use)
    primitive.def_abstract_eval(lambda *leaves: leaves)
    mlir.register_lowering(primitive, lambda _, *leaves: use(*leaves))
    batching.fancy_primitive_batchers[primitive] = lambda _, leaves, axes: (primitive.bind(*leaves), axes)
    return primitive
