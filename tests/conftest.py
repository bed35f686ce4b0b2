import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest

from jmopso._jax import programs
from tests.helpers import QUICK

os.environ.setdefault("XLA_FLAGS", QUICK)  # `make test-slow` runs the quality tests without
programs._MOST_PROGRAMS = 2000  # the tests share many; their memory maps still set a limit
gc.set_threshold(50_000, 20, 100)  # tracing makes many objects, and full collections free few of them
jax.config.update("jax_traceback_in_locations_limit", 0)  # lowering is quicker without source lines

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
matplotlib.use("Agg")


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for the processes that tests start, none for this one, and none in the user's home."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["JMOPSO_CACHE"] = str(shared / "compiled")
    jax.config.update("jax_enable_compilation_cache", False)


@pytest.fixture(autouse=True)
def room_for_more_code():
    """Linux allows a process 65,530 memory maps, and every compiled kernel keeps a few."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 44_000:
        jax.clear_caches()
        programs.forget()


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)
