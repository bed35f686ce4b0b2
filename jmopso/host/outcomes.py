"""One call of a host function. Its error is returned, so whatever an executor raises is the machinery's."""

import contextlib
import math
import pickle
import time
import traceback
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jmopso._jax.processes import key_without_backend, share_gpu
from jmopso.core.functions import Functions


class Raised:
    """A function's exception, in a form that always survives the way back from another process."""

    def __init__(self, error: Exception, text: str | None = None) -> None:
        self.error, self.text = error, text or f"{type(error).__name__}: {error}"
        self.is_late = False  # the call ran out of time, which never ends a run

    def __reduce__(self) -> tuple:
        error, kind = self.error, type(self.error)
        trace = "".join(traceback.format_exception(error)).rstrip()
        # Plain pickling calls the class with `args`, which fails if it takes other arguments.
        for make, *arguments in ((_itself, error), (_uncalled, kind, error.args, vars(error))):
            try:
                if str(make(*pickle.loads(pickle.dumps(arguments)))) == str(error):
                    return _received, (make, arguments, self.text, trace)
            except Exception:
                continue
        return _received, (RuntimeError, [self.text], self.text, trace)


def _itself(error: Exception) -> Exception:
    return error


def _uncalled(kind: type[Exception], args: tuple, attributes: dict) -> Exception:
    error = kind.__new__(kind)
    error.args = args
    vars(error).update(attributes)
    return error


def _received(make: Callable, arguments: list, text: str, trace: str) -> Raised:
    error = make(*arguments)
    error.add_note(f"In the worker:\n{trace}")
    return Raised(error, text)


def attempt(outputs: Callable, x: Any, key: Any) -> dict[str, Any] | Raised:
    try:
        return outputs(x, key)
    except Exception as error:
        return Raised(error)


class Call:
    """A call that is handed to another thread or process, where it may have to wait its turn.

    It does not begin after `deadline`, a time of `time.monotonic`. As it begins it makes the file `marker`.
    """

    def __init__(self, x: Any, key: Any, deadline: float = math.inf, marker: str | None = None) -> None:
        self.x, self.key, self.marker = x, key, marker
        self.not_after = time.time() + deadline - time.monotonic()  # on a clock that machines share

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"key": None if self.key is None else np.asarray(jax.random.key_data(self.key))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        share_gpu()
        vars(self).update(state, key=None if state["key"] is None else key_without_backend(state["key"]))

    def made(self, functions: Functions) -> dict[str, Any] | Raised | None:
        """None if it was too late to begin."""
        if self.marker:
            mark(self.marker)
        return attempt(functions.outputs, self.x, self.key) if time.time() < self.not_after else None


def mark(path: str) -> None:
    with contextlib.suppress(OSError):  # another machine lacks the folder
        open(path, "wb").close()


def refusal_in(outputs: dict[str, Any], count: int) -> Raised | None:
    """How a function says that it has no answer: None, or one NaN in place of `count` objectives."""
    if any(leaf is None for leaf in jax.tree.leaves(outputs, is_leaf=lambda leaf: leaf is None)):
        return Raised(ValueError("the function returned None"))
    leaves = jax.tree.leaves(outputs["objectives"])
    if count > 1 and len(leaves) == 1 and np.size(leaves[0]) == 1 and np.any(leaves[0] != leaves[0]):
        return Raised(ValueError("the function returned one NaN"))
    return None
