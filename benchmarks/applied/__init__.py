"""Applied models: nonlinear, badly scaled, and of several kinds at once.

Each is scored against its front in fronts/. Some of those come from searches, so a score can pass 1 a little.
"""

import functools
from pathlib import Path

import numpy as np
from real import built

from . import models, unseen

FRONTS = Path(__file__).parent / "fronts"


def _by_name(makers: list) -> dict:
    return {
        make.__name__: built(make, exact=functools.partial(np.loadtxt, FRONTS / f"{make.__name__}.txt"))
        for make in makers
    }


MODELS = _by_name(models.MODELS)
UNSEEN = _by_name(unseen.MODELS)
