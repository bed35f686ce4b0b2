"""Tools for computing true fronts, in NumPy float64."""

from collections.abc import Callable

import numpy as np

from jmopso.parts.decomposition import spread_out, weights

DENSE = 200_001


def non_dominated(f: np.ndarray) -> np.ndarray:
    import moocore  # slow to import, and a run does not need it

    return f[moocore.is_nondominated(f)]


def along_curve(f: np.ndarray, n: int) -> np.ndarray:
    """`n` of the non-dominated rows of a dense sample of a curve, evenly spaced along its pieces."""
    f = non_dominated(f)
    f = f[np.argsort(f[:, 0])]
    steps = np.linalg.norm(np.diff(f / np.ptp(f, axis=0), axis=0), axis=1)
    length = np.concatenate([[0], np.cumsum(np.minimum(steps, 0.005))])  # a gap between pieces adds no length
    return f[np.unique(np.searchsorted(length, np.linspace(0, length[-1], n)))]


def curve(point: Callable[[np.ndarray], list], n: int, low: float = 0, high: float = 1) -> np.ndarray:
    """The front of the curve `t -> point(t)`, from `low` to `high`."""
    return along_curve(np.column_stack(point(np.linspace(low, high, DENSE))), n)


def surface(point: Callable[[np.ndarray], np.ndarray], n: int, n_obj: int) -> np.ndarray:
    """The front of a surface over the unit cube of dimension `n_obj - 1`."""
    side = max(int(min(DENSE, 40 * max(n, 1000)) ** (1 / (n_obj - 1))), 2)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * (n_obj - 1)), axis=-1).reshape(-1, n_obj - 1)
    f = non_dominated(point(grid))
    return f[spread_out(f / np.ptp(f, axis=0), n, first=np.unique([f.argmin(axis=0), f.argmax(axis=0)]))]


def sphere(n: int, n_obj: int) -> np.ndarray:
    points = weights(n, n_obj)
    return points / np.linalg.norm(points, axis=1, keepdims=True)
