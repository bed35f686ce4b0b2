"""The product form that the fronts of DTLZ and WFG share. It takes NumPy or JAX arrays."""

from typing import Any

import numpy as np


def products(kept: Any, closing: Any) -> list[Any]:
    """With M - 1 entries along the last axis, objective m is `kept[0] ... kept[M-m-2] closing[M-m-1]`."""
    running, objectives = 1, []
    for index in range(kept.shape[-1]):
        objectives.append(running * closing[..., index])
        running = running * kept[..., index]
    return [running, *objectives[::-1]]


def quarter_turn(t: Any) -> tuple[Any, Any]:
    """The cosine and sine of `t pi / 2`. Both as sines, so that neither rounds below 0 at the ends."""
    xp = t.__array_namespace__()
    return xp.sin((1 - t) * (np.pi / 2)), xp.sin(t * (np.pi / 2))
