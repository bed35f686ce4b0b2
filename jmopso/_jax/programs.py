"""Compiled programs, kept in a least-recently-used cache in memory, in front of the cache on disk.

`jax.jit` keeps every program for good, and each holds hundreds of memory maps, of which Linux allows a
process 65,530. So here each static structure gets a program of its own, which can be evicted on its own.
"""

import collections
import contextlib
import contextvars
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

from jmopso._jax import cache, compiler, dry_run, stored
from jmopso._jax.options import Options, compile_with, cpu_options
from jmopso._jax.settings import default_devices, jax_setting, without_tracebacks
from jmopso._jax.tracing import is_tracing

_MOST_PROGRAMS = 192  # At this many programs in memory, the oldest sixth is evicted.
_MAX_MEMORY_MAPS = 45_000  # Above this many memory maps, the older half of the programs is evicted.
_MAP_CHECK_INTERVAL = 4  # The memory maps are counted once for this many programs.
# On an array with more numbers than this, code that is not vectorised takes longer than the call itself.
_MAX_LIGHT_SIZE = 4096
_kept: collections.OrderedDict[tuple, Any] = collections.OrderedDict()  # the least recently used first
_lock = threading.RLock()
_pins: contextvars.ContextVar[dict | None] = contextvars.ContextVar("pins", default=None)


class jit:
    """A `jax.jit` with evictable programs, for arguments that hold a user's functions as static fields."""

    def __init__(self, function: Callable) -> None:
        self.function = function

    def __call__(self, *arguments: Any) -> Any:
        key = (self, compiler.tracing_mode(), jax.tree.structure(arguments))
        return _get_or_make(key, self._make_jitted)(*arguments)

    def _make_jitted(self) -> jax.stages.Wrapped:
        # JAX's caches live as long as the function that they belong to, so each program wraps it anew.
        wrapper = functools.wraps(self.function)(lambda *arguments: self.function(*arguments))
        return jax.jit(wrapper)


class Program(jit):
    """A `jit` that is compiled with our XLA options and cached on disk, when it is called outside tracing.

    Args:
        function: The function to compile.
        splits: Whether a CPU splits each kernel between its cores.
        is_light: Whether the function runs seldom or computes little. While its arrays are small, it then
            skips LLVM's optimisation, which takes 40% of the compile time.
        is_users: Whether most of its time goes to the user's code, such as a neural network.
    """

    def __init__(
        self, function: Callable, splits: bool = False, is_light: bool = False, is_users: bool = False
    ) -> None:
        self.function, self.splits, self.is_light, self.is_users = function, splits, is_light, is_users
        self.__doc__ = function.__doc__

    @property
    def name(self) -> tuple[str, str] | Callable:
        """What identifies the function in the cache on disk.

        That is the function itself, unless this object has replaced it in one of our modules as a decorator.
        The function cannot be pickled then, so its module and name stand for it.
        """
        module, name = (getattr(self.function, key, "") for key in ("__module__", "__qualname__"))
        is_ours = module.partition(".")[0] == "jmopso" and getattr(sys.modules[module], name, None) is self
        return (module, name) if is_ours else self.function

    def __call__(self, *arguments: Any) -> Any:
        if (pins := _pins.get()) is not None and (program := pins.get(self)) is not None:
            return program(*arguments)
        if not is_compiling():
            return super().__call__(*arguments)
        if (run := dry_run.current.get()) is not None:
            return self._compile_in_background(run, arguments)
        program = self.compiled(*arguments)
        if pins is not None:
            pins[self] = program
        return program(*arguments)

    def compiled(self, *arguments: Any) -> Any:
        """Return the executable for these arrays or shapes: from memory, from disk, or newly compiled."""
        source = _Source(self, arguments)
        return _get_or_make(source.key, lambda: source.load() or source.compiled())

    def _compile_in_background(self, run: dry_run.DryRun, arguments: tuple) -> Any:
        """Start compiling unless the program is cached, and return the shapes of its outputs."""
        source = _Source(self, arguments)
        if source.key not in run.output_shapes:
            if program := _get_or_make(source.key, source.load):
                return program.out_info
            run.submit(source.key, source.lowered.out_info, lambda: _get_or_make(source.key, source.compiled))
        return run.output_shapes[source.key]


def light_program(function: Callable) -> Program:
    """Decorate a function as a `Program` that is compiled quickly, without LLVM's optimisation."""
    return Program(function, is_light=True)


@contextlib.contextmanager
def pin_programs(pins: dict | None) -> Iterator[None]:
    """Look up each `Program`'s executable only at its first call, and keep it in `pins` for later calls.

    Use this around a loop of steps in which each program always gets arguments of the same structure and
    shapes, and nothing else is traced.
    """
    token = _pins.set(pins)
    try:
        yield
    finally:
        _pins.reset(token)


class _Source:
    """A `Program` with one signature of arguments, which can be lowered, compiled or loaded from disk."""

    def __init__(self, program: Program, arguments: tuple) -> None:
        self._program, self._arguments = program, arguments
        leaves, self._structure = jax.tree.flatten(arguments)
        self._types = tuple(map(jax.typeof, leaves))
        shardings, context = tuple([getattr(leaf, "sharding", None) for leaf in leaves]), _current_context()
        devices = {device for sharding in set(shardings) if sharding for device in sharding.device_set}
        self._devices = devices or {context.device}
        self._is_on_default_device = self._devices == {context.device}
        placement = None if self._is_on_default_device else shardings
        self.key = program, context, self._structure, self._types, placement

    @functools.cached_property
    def lowered(self) -> jax.stages.Lowered:
        merge_kernels = not (self._program.splits or self._is_light)
        with (
            compiler.compiling_for(self._device.platform, merge_kernels),
            _inline_programs(),
            without_tracebacks(),
        ):
            # Do not use `keep_unused` here: JAX 0.12 then never frees the program.
            return self._program._make_jitted().lower(*self._arguments)

    def load(self) -> Any:
        """Return the executable from the cache on disk, or None if it is not there."""
        if self._path is None:
            return None
        return stored.load(
            self._path, self._arguments, lambda: self.lowered.out_tree, self._device, self.compiled
        )

    def compiled(self) -> jax.stages.Compiled:
        """Compile the program, and store it on disk if it can be cached."""
        make = functools.partial(compile_with, self.lowered, self._options)
        return make() if self._path is None else stored.compile_and_store(self._path, make, bool(self._name))

    @property
    def _device(self) -> Any:
        return next(iter(self._devices))

    @property
    def _is_light(self) -> bool:
        return self._program.is_light and all(aval.size <= _MAX_LIGHT_SIZE for aval in self._types)

    @property
    def _options(self) -> Options:
        program = self._program
        return (
            cpu_options(program.splits, self._is_light, program.is_users)
            if self._device.platform == "cpu"
            else {}
        )

    @functools.cached_property
    def _name(self) -> bytes | None:
        """A cache key that needs no tracing. It is None if the program holds any of the user's code."""
        return cache.describe((self._program.name, self._structure))

    @functools.cached_property
    def _path(self) -> Path | None:
        """The program's file in the cache, or None. The user's code is identified by what it lowers to."""
        is_cacheable = self._device.platform == "cpu" and self._is_on_default_device
        folder = cache.find_folder() if is_cacheable else None
        if folder is None or (key := self._name or stored.digest(self.lowered)) is None:
            return None
        return cache.entry_path(folder, key, repr((self._types, self._options, self._devices)).encode())


@contextlib.contextmanager
def _inline_programs() -> Iterator[None]:
    """Suspend pinning and dry runs while a program is traced, so that programs it calls become part of it."""
    pins_token, dry_run_token = _pins.set(None), dry_run.current.set(None)
    try:
        yield
    finally:
        _pins.reset(pins_token)
        dry_run.current.reset(dry_run_token)


def is_compiling() -> bool:
    """Test whether a `Program` that is called here is compiled on its own, with our options."""
    return not (is_tracing() or jax_setting("jax_disable_jit") or jax_setting("jax_debug_nans"))


@jax.tree_util.register_static
class _Context:
    """A token that stands for JAX's settings in a cache key.

    A jitted function makes it, so there is a new one whenever JAX would trace again: under other settings,
    or after `jax.clear_caches`.
    """

    def __init__(self) -> None:
        self.device = default_devices()[0]


_current_context = jax.jit(lambda: _Context())


def _get_or_make(key: tuple, make: Callable[[], Any]) -> Any:
    """Return the program that is in memory under `key`, or else make and keep it. None is not kept."""
    with _lock:
        if (program := _kept.get(key)) is not None:
            _kept.move_to_end(key)
            return program
        if _is_short_of_memory_maps():
            _evict_oldest(len(_kept) // 2)
        elif len(_kept) >= _MOST_PROGRAMS:
            _evict_oldest(len(_kept) // 6)
    program = make()  # The lock is released, so that other threads can compile at the same time.
    with _lock:
        return program and _kept.setdefault(key, program)


def clear_programs() -> None:
    """Evict every program from memory, for when a function may read other values than when it was traced."""
    with _lock:
        _evict_oldest(len(_kept))


def _evict_oldest(count: int) -> None:
    for _ in range(count):
        _, program = _kept.popitem(last=False)
        if hasattr(program, "clear_cache"):
            program.clear_cache()


def _is_short_of_memory_maps() -> bool:
    maps = Path("/proc/self/maps")
    is_due = len(_kept) % _MAP_CHECK_INTERVAL == 0
    return is_due and maps.exists() and maps.read_bytes().count(b"\n") > _MAX_MEMORY_MAPS
