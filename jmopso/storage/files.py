"""Result files: a NumPy `.npz` of plain arrays, with a JSON header that gives the format version."""

import json
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core.result import Result
from jmopso.storage import trees
from jmopso.storage.disk import PathLike, atomically

FORMAT_VERSION = 2


def save(path: PathLike, result: Result) -> None:
    """Write a result to exactly `path`. The file is whole or, if this fails, as it was before."""
    if not isinstance(result, Result):
        raise TypeError(f"save takes a path and then a Result, not {type(result).__name__}")
    if has_tracer(result):
        raise TypeError("a result cannot be saved under jit, vmap or scan: return it first")
    write(path, {"result": result})


def load(path: PathLike) -> Result:
    """A saved result, or a checkpoint's result so far, with NumPy arrays. It needs no user's code."""
    return read(path)["result"]


def write(path: PathLike, content: dict[str, Any]) -> None:
    with atomically(path) as file:
        dump(file, content)


def dump(file: IO[bytes], content: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []
    tree = trees.encode(content, arrays)
    header = json.dumps(
        {"format": "jmopso", "version": FORMAT_VERSION, "arrays": len(arrays), "content": tree}
    )
    named: dict[str, Any] = {f"array{index}": array for index, array in enumerate(arrays)}
    np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **named)


def read(path: PathLike) -> dict[str, Any]:
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(_array(archive, "header").tobytes())
                if header["format"] != "jmopso":
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= FORMAT_VERSION:
                    arrays = [_array(archive, f"array{index}") for index in range(header["arrays"])]
                    return trees.decode(header["content"], arrays)
        except MemoryError:
            raise
        except Exception as error:  # damage shows as almost any error of zipfile, NumPy or json
            raise ValueError(
                f"{path} is damaged, or is not a jmopso file ({error}); it was left as it is"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this jmopso reads "
        f"({FORMAT_VERSION}): upgrade jmopso"
    )


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read():  # reading to the end is also what checks the CRC
            raise ValueError(f"{name} is longer than its shape")
        return array
