"""Checkpoints: result files that also identify their job, so that no other job resumes from them."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jmopso.core.result import Result
from jmopso.storage import disk, files
from jmopso.storage.identity import Identity


class Storage(NamedTuple):
    """Where a checkpoint's content is kept: in a file, or in one batch's part of a file."""

    read: Callable[[], dict[str, Any] | None]  # None means that nothing is stored
    write: Callable[[dict[str, Any]], None]


@contextlib.contextmanager
def open_checkpoint(path: Path, identity: Identity) -> Iterator["CheckpointFile"]:
    """Lock the checkpoint for the length of a run, and read it if it exists."""
    with disk.claim(path, "checkpoint"):
        storage = Storage(
            lambda: files.read(path) if path.exists() else None, functools.partial(files.write, path)
        )
        yield CheckpointFile(path, identity, storage)


class CheckpointFile:
    """An open checkpoint. Opening one that belongs to another job raises a `ValueError`.

    Attributes:
        stored: The result so far and the stop rules' state, or None if no step was saved.
        broken: A host problem's finished calls in steps that were interrupted.
    """

    def __init__(self, path: Path, identity: Identity, storage: Storage) -> None:
        self.path, self._identity, self._storage = path, identity, storage
        self._witnesses: list[tuple] = []
        self.broken: dict[str, Any] = {}
        # Probe the functions here, in the caller's precision, before a host run switches to its own.
        identity.collect_evidence([])
        self.stored = self._read()

    def save(self, result: Result, notes: Any, witnesses: list[tuple], broken: dict[str, Any]) -> None:
        """Write the result so far, with the job's identity and the stop rules' state in `notes`."""
        evidence = self._identity.collect_evidence(self._witnesses or witnesses)
        run = {"settings": self._identity.settings, **evidence, "notes": notes, "broken": broken}
        self._storage.write({"result": result, "checkpoint": run})

    def _read(self) -> tuple[Result, Any] | None:
        """Read the file and check that it belongs to this job. Return the value for `stored`."""
        if (content := self._storage.read()) is None:
            return None
        if "checkpoint" not in content:
            raise self.make_refusal("it is a saved result, which start=load(path) can build on")
        run, result = content["checkpoint"], content["result"]
        if reason := self._identity.find_mismatch(run, result, resuming=True):
            raise self.make_refusal(f"it was made with other settings ({reason})")
        self._witnesses = run.get("evidence", {}).get("witnesses", [])
        self.broken = run.get("broken", {})
        return (result, run["notes"]) if np.any(result.state.step) else None

    def make_refusal(self, reason: str) -> ValueError:
        """Return the error to raise when the run cannot resume from this file."""
        cure = "Repeat that call, or give another path"
        if re.search(r"\((steps|evaluations|budget|focus) differs", reason):
            cure += ". To go on from its front with another budget or focus, pass start=jmopso.load(path)"
        return ValueError(f"cannot resume from checkpoint {self.path}: {reason}. {cure}")
