"""What an object holds, so that a change to it shows although the object is the same one."""

import dataclasses
import inspect
import io
import pickle
import re
import threading
import types
from typing import Any

import jax
import numpy as np

from jmopso._jax.static import ByIdentity

# Nothing that a traced function reads from these can change.
_CONSTANT = (jax.Array, jax.Device, np.ufunc, types.FunctionType, re.Pattern, io.IOBase)
_LOCKS = (type(threading.Lock()), type(threading.RLock()))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Snapshot:
    """An object as it was at one moment. Equal contents give equal snapshots, which share a program."""

    original: Any = dataclasses.field(compare=False)
    content: bytes = dataclasses.field(repr=False)
    shared: tuple[ByIdentity, ...] = dataclasses.field(repr=False)
    token: object = dataclasses.field(repr=False)  # where a part cannot be read, it equals no other

    @classmethod
    def of(cls, value: Any) -> "Snapshot":
        pickler = _Pickler(output := io.BytesIO())
        try:
            pickler.dump(value)
        except Exception:
            return cls(value, b"", (), object())
        return cls(value, output.getvalue(), tuple(pickler.shared), None if pickler.is_whole else object())

    def __reduce__(self) -> tuple:
        return Snapshot.of, (self.value,)

    @property
    def value(self) -> Any:
        """The object itself while it is unchanged, and after that a copy of what it was."""
        now = Snapshot.of(self.original)
        if not self.content or (self.content, self.shared) == (now.content, now.shared):
            return self.original
        try:
            return _Unpickler(self).load()
        except Exception as error:
            raise ValueError(
                f"the {type(self.original).__name__} in args has changed since the problem was made, and "
                "its earlier state cannot be restored: make a new Problem"
            ) from error


def public_data(namespace: type | types.ModuleType) -> dict[str, Any]:
    """The attributes of a class or module that are no code, and so may be settings."""
    scopes = reversed(namespace.__mro__) if isinstance(namespace, type) else [namespace]
    return {
        name: value
        for scope in scopes
        for name, value in vars(scope).items()
        if not (name.startswith("_") or callable(value) or hasattr(type(value), "__get__"))
        and not isinstance(value, types.ModuleType)
    }


class _Pickler(pickle.Pickler):
    """It refers to code, JAX's arrays, and what cannot be copied, such as a lock, by a place in `shared`."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.shared: dict[ByIdentity, int] = {}
        self.is_whole = True

    def persistent_id(self, thing: Any) -> tuple | None:
        if type(thing) in (type(None), bool, int, float, str, bytes, tuple, list, dict):
            return None
        if isinstance(thing, type | types.ModuleType):
            data = None if ByIdentity(thing) in self.shared else public_data(thing)
            return self._place(thing), data
        if isinstance(thing, _CONSTANT + _LOCKS) or _is_decorated(thing):
            return (self._place(thing),)
        try:
            recipe = thing.__reduce_ex__(4)
        except Exception:
            self.is_whole = False
            return (self._place(thing),)
        if isinstance(recipe, str):  # a global's name
            return (self._place(thing),)
        if len(recipe[1]) == 1 and recipe[1][0] is type(thing) and all(part is None for part in recipe[2:]):
            self._place(thing)  # it is empty, as a sentinel is, so only its identity tells it from others
        return None

    def _place(self, thing: Any) -> int:
        return self.shared.setdefault(ByIdentity(thing), len(self.shared))


def _is_decorated(thing: Any) -> bool:
    """Whether it is a function under `jit` or the like, whose other attributes are only caches."""
    return callable(thing) and inspect.isfunction(inspect.getattr_static(thing, "__wrapped__", None))


class _Unpickler(pickle.Unpickler):
    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__(io.BytesIO(snapshot.content))
        self._shared = snapshot.shared

    def persistent_load(self, place: tuple) -> Any:
        return self._shared[place[0]].value
