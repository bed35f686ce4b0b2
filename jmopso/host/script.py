"""Standing in for the user's script in a worker, without running it.

The script's functions and classes travel by value. A process pool that the function opens pickles them by
name, and so looks for them in `__main__`; and if it spawns, it imports the file that `__main__` names.
"""

import io
import multiprocessing
import pickle
import sys
import types
from importlib.machinery import ModuleSpec
from typing import Any, NamedTuple

import cloudpickle


class Script(NamedTuple):
    file: str | None
    module: str | None  # if it was run with `python -m`
    start_method: str | None

    @classmethod
    def current(cls) -> "Script":
        main = sys.modules["__main__"]
        module = getattr(getattr(main, "__spec__", None), "name", None)
        return cls(getattr(main, "__file__", None), module, multiprocessing.get_start_method(allow_none=True))

    def stand_in(self) -> None:
        """Make this process look like the script's to `multiprocessing`."""
        main = sys.modules["__main__"] = sys.modules["__mp_main__"] = types.ModuleType("__main__")
        vars(main).update(__file__=self.file, __spec__=self.module and ModuleSpec(self.module, None))
        multiprocessing.set_start_method(self.start_method, force=True)  # loky has set its own


class _Pickler(cloudpickle.Pickler):
    """It notes each function and class of the script that it meets."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.named: dict[str, Any] = {}

    def reducer_override(self, value: Any) -> Any:
        name = value.__name__ if isinstance(value, type | types.FunctionType) else None
        if name and getattr(sys.modules["__main__"], name, None) is value:
            self.named[name] = value
        return super().reducer_override(value)


def dumps(value: Any) -> bytes:
    pickler = _Pickler(file := io.BytesIO())
    pickler.dump(value)
    pickler.dump(dict(pickler.named))  # one pickler, so these are references to the same objects
    return file.getvalue()


def loads(data: bytes) -> Any:
    """The value. The script's functions and classes in it get their names in `__main__` again."""
    unpickler = pickle.Unpickler(io.BytesIO(data))
    value = unpickler.load()
    for name, definition in unpickler.load().items():
        vars(sys.modules["__main__"]).setdefault(name, definition)
    return value
