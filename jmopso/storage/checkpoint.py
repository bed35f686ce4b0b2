"""Checkpoints: a result file that also says which job it is of, and refuses to resume another."""

from pathlib import Path
from typing import Any

from jmopso.algorithms.protocol import Algorithm
from jmopso.core.problem import Problem
from jmopso.core.result import Result
from jmopso.storage import files, identity


class CheckpointFile:
    def __init__(self, path: Path, settings: dict[str, str], algorithm: Algorithm, problem: Problem) -> None:
        self.path, self._settings, self._host = path, settings, problem.host
        self._behaviour = identity.Behaviour(problem)
        self._algorithm = identity.of_algorithm(algorithm, problem)
        self._witnesses: list[tuple] = []

    def save(self, result: Result, notes: Any, witnesses: list[tuple]) -> None:
        evidence = self._behaviour.evidence(self._witnesses or witnesses)
        run = {"settings": self._settings, "evidence": evidence, "algorithm": self._algorithm, "notes": notes}
        files.write(self.path, {"result": result, "checkpoint": run})

    def read(self) -> tuple[Result, Any] | None:
        """The result so far and the stop rules' notes; None if there is no file."""
        if not self.path.exists():
            return None
        content = files.read(self.path)
        if "checkpoint" not in content:
            raise self.refusal("it is a saved result, which start=load(path) can build on")
        run, result = content["checkpoint"], content["result"]
        optional = ("problem's variables", "problem's differentiable")
        for name, now in (dict.fromkeys(optional, "None") | self._settings).items():
            before = run["settings"].get(name, "None" if name in optional else now)
            # An earlier default fitted itself to fewer budgets; "steps" tells those apart too.
            if before != now and (name, before) != ("budget", "None"):
                shown = "" if "#" in before + now else f": it was {before} and is now {now}"
                raise self.refusal(f"it was made with other settings ({name} differs{shown})")
        if not identity.same_algorithm(run.get("algorithm"), self._algorithm):
            raise self.refusal("it was made with other settings (the algorithm's code differs)")
        if not (self._fits_version_1(run) and self._behaviour.made(result, run.get("evidence"))):
            raise self.refusal("it was made with other settings (the problem's functions give other values)")
        self._witnesses = run.get("evidence", {}).get("witnesses", [])
        return result, run["notes"]

    def _fits_version_1(self, run: dict[str, Any]) -> bool:
        """That version kept a host function's name, or a JAX function's values at the first 8 probes."""
        if "functions" not in run or self._host:
            return isinstance(run.get("functions", ""), str)
        now = self._behaviour.first_values
        return not isinstance(run["functions"], str) and identity.agree(run["functions"], now, 1e-4)

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"cannot resume from checkpoint {self.path}: {reason}. Repeat that call, or give another path"
        )
