"""Compiled programs: a bounded store of them in memory, in front of the cache on disk.

`jax.jit` keeps every program for good, and each holds hundreds of memory maps, of which Linux allows a
process 65,530. So here each static structure gets a program of its own, and the oldest are dropped.
"""

import collections
import functools
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

from jmopso._jax import cache, compiler, stored
from jmopso._jax.options import compile_with, cpu_options
from jmopso._jax.settings import default_devices, jax_setting
from jmopso._jax.tracing import is_tracing

_MOST_PROGRAMS = 96
_MOST_MAPS = 45_000
_kept: collections.OrderedDict[tuple, Any] = collections.OrderedDict()
_lock = threading.RLock()


class jit:
    """`jax.jit`, for a function whose arguments hold a user's functions as static fields."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        return _remembered((self, jax.tree.structure(arguments)), self._jitted)(*arguments)

    def _jitted(self) -> Any:
        # A wrapper of its own: JAX's caches live as long as the function that they belong to.
        own = functools.wraps(self.function)(lambda *arguments: self.function(*arguments))
        return jax.jit(own)


class Program(jit):
    """A `jit` that, outside tracing, is compiled with our options and kept on disk.

    With `splits`, a CPU shares each of its kernels between cores.
    """

    def __init__(self, function: Callable, splits: bool = False) -> None:
        self.function, self._splits = function, splits

    def __call__(self, *arguments: Any) -> Any:
        if not is_compiling():
            return super().__call__(*arguments)
        return self.compiled(*arguments)(*arguments)

    def pinned(self) -> Callable:
        """For many calls with arguments of one form: only the first pays for finding the program."""
        found: list[Callable] = []

        def call(*arguments: Any) -> Any:
            if not found:
                found.append(self.compiled(*arguments) if is_compiling() else self)
            return found[0](*arguments)

        return call

    def compiled(self, *arguments: Any) -> Any:
        """For arrays, or for their shapes."""
        leaves, structure = jax.tree.flatten(arguments)
        shardings, home = tuple([getattr(leaf, "sharding", None) for leaf in leaves]), _context().device
        devices = {device for sharding in set(shardings) if sharding for device in sharding.device_set} or {
            home
        }
        call = structure, tuple(map(jax.typeof, leaves)), None if devices == {home} else shardings
        return _remembered((self, _context(), *call), lambda: self._made(arguments, call, devices))

    def _made(self, arguments: tuple, call: tuple, devices: set) -> Any:
        (structure, types, shardings), device = call, next(iter(devices))
        on_cpu = device.platform == "cpu"
        options = cpu_options(self._splits) if on_cpu else {}

        @functools.cache
        def lowered() -> Any:
            with compiler.keeping_barriers():
                return self._jitted().lower(*arguments)  # with keep_unused, JAX 0.12 would never free it

        def compile_anew() -> Any:
            return compile_with(lowered(), options)

        if (folder := cache.folder() if on_cpu and shardings is None else None) is None:
            return compile_anew()
        # Our own code is known by name, which spares tracing it. The user's is known by what it lowers to.
        name = cache.described((self.function, structure))
        if (key := name or stored.digest(lowered())) is None:
            return compile_anew()
        path = cache.entry(folder, key, repr((types, options, devices)).encode())
        make = functools.partial(stored.compile_and_store, path, compile_anew, with_structure=bool(name))
        return stored.load(path, arguments, lambda: lowered().out_tree, device, make) or make()


def is_compiling() -> bool:
    """Whether a `Program` that is called here is compiled on its own."""
    return not (is_tracing() or jax_setting("jax_disable_jit") or jax_setting("jax_debug_nans"))


@jax.tree_util.register_static
class _Context:
    """JAX makes a new one whenever it would trace anew: under other settings, or after `clear_caches`."""

    def __init__(self) -> None:
        self.device = default_devices()[0]


_context = jax.jit(lambda: _Context())


def _remembered(key: tuple, make: Callable[[], Any]) -> Any:
    with _lock:
        if (program := _kept.get(key)) is not None:
            _kept.move_to_end(key)
            return program
        full = len(_kept) >= _MOST_PROGRAMS
        _drop_oldest(len(_kept) // 2 if _short_of_maps() else len(_kept) // 6 if full else 0)
    program = make()  # while other threads make others
    with _lock:
        return _kept.setdefault(key, program)


def forget() -> None:
    """Drop every program, since a function in them may now read other values than when it was traced."""
    with _lock:
        _drop_oldest(len(_kept))


def _drop_oldest(number: int) -> None:
    for _ in range(number):
        if hasattr(program := _kept.popitem(last=False)[1], "clear_cache"):
            program.clear_cache()


def _short_of_maps() -> bool:
    maps = Path("/proc/self/maps")
    return len(_kept) % 4 == 0 and maps.exists() and maps.read_bytes().count(b"\n") > _MOST_MAPS
