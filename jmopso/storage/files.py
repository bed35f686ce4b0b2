"""Result files: a NumPy `.npz` archive of plain arrays, with no pickle.

The archive's `header` member is JSON that gives the format version and how the arrays nest.
"""

import json
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from jmopso._jax.tracing import has_tracer
from jmopso.core.result import Result
from jmopso.storage import trees
from jmopso.storage.disk import PathLike, write_atomically

FORMAT_VERSION = 3


def save(path: PathLike, result: Result) -> None:
    """Write a result to a file, which `load` reads back.

    The file is a NumPy `.npz` archive of plain arrays, with no pickle. It is written beside its target and
    then renamed, so a save that fails leaves any earlier file as it was.

    Args:
        path: Where to write. No suffix is added, missing folders are made, and an existing file is replaced.
        result: The `Result` of one run or of a sweep.

    Returns:
        None.

    Raises:
        TypeError: If `result` is not a `Result`, or is being traced by `jit`, `vmap` or `scan`.
        OSError: If the file cannot be written.

    Examples:
        >>> import jmopso
        >>> import pathlib, tempfile
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jmopso.save(pathlib.Path(folder) / "run.npz", result)
        ...     [path.name for path in pathlib.Path(folder).iterdir()]
        ['run.npz']
    """
    if not isinstance(result, Result):
        raise TypeError(f"save takes a path and then a Result, not {type(result).__name__}")
    if has_tracer(result):
        raise TypeError("a result cannot be saved under jit, vmap or scan: return it first")
    write(path, {"result": result})


def load(path: PathLike) -> Result:
    """Read a result from a file.

    The file may be a saved result, a checkpoint or one of a study's cells, from this release or an earlier
    one. Reading it needs none of your code and runs none. So a pytree class of your own comes back as a dict
    of its leaves, and an option of a `Choice` that is not plain data comes back as its name.

    Args:
        path: The file to read.

    Returns:
        The `Result`, with NumPy arrays. For a checkpoint it is the result so far.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If the file is damaged, is not a jmopso file, or has a newer format than this release
            reads.

    Examples:
        >>> import jmopso
        >>> import tempfile
        >>> result = jmopso.minimize(jmopso.problems.get("zdt1"), jmopso.NSGA2(size=20), steps=5)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jmopso.save(f"{folder}/run.npz", result)
        ...     loaded = jmopso.load(f"{folder}/run.npz")
        >>> loaded.f.shape, int(loaded.evaluations)
        ((20, 2), 100)
    """
    return read(path)["result"]


def write(path: PathLike, content: dict[str, Any]) -> None:
    """Write a result, and whatever else `content` holds, to `path` atomically."""
    with write_atomically(path) as file:
        dump(file, content)


def dump(file: IO[bytes], content: dict[str, Any]) -> None:
    """Write `content` to an open binary file, as an archive."""
    arrays: list[np.ndarray] = []
    tree = trees.encode(content, arrays)
    header = json.dumps(
        {"format": "jmopso", "version": FORMAT_VERSION, "arrays": len(arrays), "content": tree}
    )
    named: dict[str, Any] = {f"array{index}": array for index, array in enumerate(arrays)}
    np.savez(file, header=np.frombuffer(header.encode(), np.uint8), **named)


def read(path: PathLike) -> dict[str, Any]:
    """Return everything that `write` stored in the file."""
    with Path(path).open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(_read_array(archive, "header").tobytes())
                if header["format"] != "jmopso":
                    raise ValueError(f"its format is {header['format']!r}")
                if header["version"] <= FORMAT_VERSION:
                    arrays = [_read_array(archive, f"array{index}") for index in range(header["arrays"])]
                    return trees.decode(header["content"], arrays)
        except MemoryError:
            raise
        except Exception as error:  # damage can raise almost any error in zipfile, NumPy or json
            raise ValueError(
                f"{path} is damaged, or is not a jmopso file ({error}); it was left as it is"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, which is newer than this jmopso reads "
        f"({FORMAT_VERSION}): upgrade jmopso"
    )


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read one array from the archive, and verify its checksum."""
    with archive.open(f"{name}.npy") as member:
        array = np.lib.format.read_array(member, allow_pickle=False)
        if member.read():  # reading to the end is also what checks the CRC
            raise ValueError(f"{name} is longer than its shape")
        return array
