"""A compiled program on its way to the cache and back. One that comes back is on trial until it has run."""

import contextlib
import copyreg
import hashlib
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmopso._jax import cache

_compiling = threading.local()


def digest(lowered: Any) -> bytes | None:
    """Bytes that settle what a lowered function does, in any process. None if nothing can."""
    try:
        text, constants = lowered_contents(lowered)
        read = sorted(lowered._lowering.compile_args["kept_var_idx"])  # the text leaves the others out
    except Exception:
        return None
    if "callback" in text:  # it points into this process
        return None
    return hashlib.sha256(f"{lowered.out_info}{read}{text}".encode() + constants).digest()


def lowered_contents(lowered: Any) -> tuple[str, bytes]:
    """A lowered function's text, and a digest of the larger constants, which JAX 0.12 leaves out of it."""
    text = lowered.as_text()
    return text, b"".join(map(_bytes_of, lowered._lowering.const_args if "jax.const" in text else ()))


def _bytes_of(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return hashlib.sha256(np.asarray(jax.random.key_data(array) if is_key else array).tobytes()).digest()


def compile_and_store(path: Path, make: Callable[[], Any], with_structure: bool) -> Any:
    """Compile a program, and store it at once: XLA cannot store a sort that has run."""
    _compiling.is_from_jax = False
    program = make()
    # One that came from JAX's own cache has no machine code left to store, and would fail when it ran.
    if not _compiling.is_from_jax:
        with contextlib.suppress(Exception):
            from jax.experimental import serialize_executable

            _keep_default_layout()
            code = serialize_executable.serialize(program)[0]
            cache.write(path, (code, _shapes(program.out_info), program.out_tree if with_structure else None))
    return program


def _note_event(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _compiling.is_from_jax = True


jax.monitoring.register_event_listener(_note_event)


def _default_layout() -> Any:
    return getattr(jax.typeof(np.float32(0)), "layout", None)


def _keep_default_layout() -> None:
    """JAX 0.12 knows an array's default layout by its identity, which plain pickling would lose."""
    if (layout := _default_layout()) is not None and type(layout).__eq__ is object.__eq__:
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))


def load(
    path: Path, arguments: tuple, out_tree: Callable[[], Any], device: Any, remake: Callable[[], Any]
) -> Any:
    """The stored program; None if there is none that loads. `remake` takes its place if it proves unsound."""
    if (entry := cache.read(path)) is not None:
        with contextlib.suppress(Exception):
            from jax.experimental import serialize_executable

            code, shapes, structure = entry
            # JAX sets LAPACK up when it lowers a call to it, and crashes without (its issue 28908).
            if b"lapack" in code:
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
            trees = jax.tree.structure((arguments, {})), out_tree() if structure is None else structure
            program = serialize_executable.deserialize_and_load(code, *trees, device.client, [device])
            if _shapes(program.out_info) == shapes:
                return _OnTrial(program, path, remake)
        cache.drop(path)
    return None


class _OnTrial:
    """A loaded program. If its first call fails or gives arrays of strange types, it is made again."""

    def __init__(self, program: Any, path: Path, remake: Callable[[], Any]) -> None:
        self._program, self._path, self._lock = program, path, threading.Lock()
        self._remake: Callable[[], Any] | None = remake

    def __call__(self, *arguments: Any) -> Any:
        if self._remake is not None:
            with self._lock:
                if self._remake is not None:
                    return self._first_call(self._remake, arguments)
        return self._program(*arguments)

    def _first_call(self, remake: Callable[[], Any], arguments: tuple) -> Any:
        with contextlib.suppress(Exception):  # an error that is not the entry's comes again below
            outputs = jax.block_until_ready(self._program(*arguments))
            if all(map(_has_usual_type, jax.tree.leaves(outputs))):
                self._remake = None
                return outputs
        cache.drop(self._path)
        self._program, self._remake = remake(), None
        return self._program(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._program, name)


def _shapes(tree: Any) -> list[tuple]:
    return [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(tree)]


def _has_usual_type(array: jax.Array) -> bool:
    found = jax.typeof(array)
    return found == jax.typeof(jax.ShapeDtypeStruct(found.shape, found.dtype, weak_type=found.weak_type))
