"""Indicators that compare a front with a reference front: GD, IGD, IGD+ and additive epsilon.

Lower is better for all four, and an empty front scores infinity. Each function cites its paper.
"""

from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from jmopso.core import checks
from jmopso.core.directions import reads_tables
from jmopso.indicators.inputs import Array, Front, Scalar, min_distances, read_arguments, reads_results

FORMS = ("mean", "root")


@reads_results
@reads_tables
def gd(
    f: Front,
    reference: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    maximize: ArrayLike = False,
    form: str = "mean",
) -> Scalar:
    """Compute the generational distance (GD) from a front to a reference front.

    GD measures convergence only: a single point on the reference front scores 0.

    ```text
    d(a) = min over r in R of ||a - r||
    GD   = (sum over a in A of d(a)) / |A|            with form="mean"
    GD   = sqrt(sum over a in A of d(a)^2) / |A|      with form="root"
    ```

    Here A is the set of points in `f`, R is the reference front, and the norm is Euclidean.

    Args:
        f: Objective values, of shape `(n, n_obj)`. Points that are not finite are ignored. A `Result` gives
            a value for each of its runs.
        reference: The reference front, of shape `(m, n_obj)`, such as `problem.pareto_front()`.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.
        maximize: Whether the objectives are maximised: one flag, or one for each objective.
        form: "mean", as in pymoo and moocore, or "root", as in jMetal. The two are not comparable.

    Returns:
        The distance, as a scalar. Lower is better, and an empty front gives infinity.

    Raises:
        ValueError: If `reference` is empty, is not finite, or has another number of objectives than `f`.

    Examples:
        >>> import jmopso
        >>> f, reference = [[0, 4], [5, 0]], [[0, 1], [1, 0]]
        >>> float(jmopso.indicators.gd(f, reference))  # The distances are 3 and 4.
        3.5
        >>> float(jmopso.indicators.gd(f, reference, form="root"))
        2.5

    References:
        Van Veldhuizen and Lamont, "Evolutionary computation and convergence to a Pareto front", Late Breaking
        Papers at the Genetic Programming 1998 Conference, 1998.
    """
    xp, f, mask, reference = _read_with_reference_front(f, reference, mask, maximize)
    squared_distances = min_distances(xp, _squared_norm, f, reference, np.ones(len(reference), bool))
    return _average_distance(xp, squared_distances, mask, form)


@reads_results
@reads_tables
def igd(
    f: Front,
    reference: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    maximize: ArrayLike = False,
    form: str = "mean",
) -> Scalar:
    """Compute the inverted generational distance (IGD) from a reference front to a front.

    IGD is low only if the front comes close to every part of the reference front. It can prefer a dominated
    front to the one that dominates it, which `igd_plus` never does.

    ```text
    d(r) = min over a in A of ||a - r||
    IGD  = (sum over r in R of d(r)) / |R|            with form="mean"
    IGD  = sqrt(sum over r in R of d(r)^2) / |R|      with form="root"
    ```

    Here A is the set of points in `f`, R is the reference front, and the norm is Euclidean.

    Args:
        f: Objective values, of shape `(n, n_obj)`. Points that are not finite are ignored. A `Result` gives
            a value for each of its runs.
        reference: The reference front, of shape `(m, n_obj)`, such as `problem.pareto_front()`.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.
        maximize: Whether the objectives are maximised: one flag, or one for each objective.
        form: "mean", as in pymoo and moocore, or "root", as in jMetal. The two are not comparable.

    Returns:
        The distance, as a scalar. Lower is better, and an empty front gives infinity.

    Raises:
        ValueError: If `reference` is empty, is not finite, or has another number of objectives than `f`.

    Examples:
        >>> import jmopso
        >>> f, reference = [[0, 4], [5, 0]], [[0, 1], [1, 0]]
        >>> float(jmopso.indicators.igd(f, reference))  # The distances are 3 and 4.
        3.5
        >>> float(jmopso.indicators.igd(f, reference, form="root"))
        2.5

    References:
        Coello Coello and Reyes Sierra, "A study of the parallelization of a coevolutionary multi-objective
        evolutionary algorithm", MICAI, 2004.
    """
    xp, f, mask, reference = _read_with_reference_front(f, reference, mask, maximize)
    squared_distances = min_distances(xp, _squared_norm, reference, f, mask)
    return _average_distance(xp, squared_distances, np.ones(len(reference), bool), form)


@reads_results
@reads_tables
def igd_plus(
    f: Front, reference: ArrayLike, *, mask: ArrayLike | None = None, maximize: ArrayLike = False
) -> Scalar:
    """Compute IGD+, the form of the inverted generational distance that respects Pareto dominance.

    A distance counts only the objectives in which a point is worse than the point of the reference front.
    So a front never scores worse than one that it dominates.

    ```text
    d(r) = min over a in A of sqrt(sum over i of max(a[i] - r[i], 0)^2)
    IGD+ = (sum over r in R of d(r)) / |R|
    ```

    Here A is the set of points in `f`, R is the reference front, and i runs over the minimised objectives.
    A maximised objective is negated first.

    Args:
        f: Objective values, of shape `(n, n_obj)`. Points that are not finite are ignored. A `Result` gives
            a value for each of its runs.
        reference: The reference front, of shape `(m, n_obj)`, such as `problem.pareto_front()`.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.
        maximize: Whether the objectives are maximised: one flag, or one for each objective.

    Returns:
        The distance, as a scalar. Lower is better, and an empty front gives infinity.

    Raises:
        ValueError: If `reference` is empty, is not finite, or has another number of objectives than `f`.

    Examples:
        >>> import jmopso
        >>> float(jmopso.indicators.igd_plus([[0, 5]], [[4, 2]]))  # Only the second objective is worse.
        3.0

    References:
        Ishibuchi, Masuda, Tanigaki and Nojima, "Modified distance calculation in generational distance and
        inverted generational distance", Evolutionary Multi-Criterion Optimization (EMO), 2015.
    """
    xp, f, mask, reference = _read_with_reference_front(f, reference, mask, maximize)
    squared_distances = min_distances(xp, lambda gap: _squared_norm(gap.clip(min=0)), reference, f, mask)
    return xp.sqrt(squared_distances).mean()


@reads_results
@reads_tables
def epsilon(
    f: Front, reference: ArrayLike, *, mask: ArrayLike | None = None, maximize: ArrayLike = False
) -> Scalar:
    """Compute the additive epsilon indicator of a front against a reference front.

    This is the least amount by which the front must improve, in every objective at once, to weakly dominate
    the reference front.

    ```text
    epsilon = max over r in R of (min over a in A of (max over i of (a[i] - r[i])))
    ```

    Here A is the set of points in `f`, R is the reference front, and i runs over the minimised objectives.
    A maximised objective is negated first.

    Args:
        f: Objective values, of shape `(n, n_obj)`. Points that are not finite are ignored. A `Result` gives
            a value for each of its runs.
        reference: The reference front, of shape `(m, n_obj)`, such as `problem.pareto_front()`.
        mask: Flags of shape `(n,)`. A point whose flag is False is ignored.
        maximize: Whether the objectives are maximised: one flag, or one for each objective.

    Returns:
        The amount, as a scalar. Lower is better. It is negative if the front strongly dominates the reference
        front, and an empty front gives infinity.

    Raises:
        ValueError: If `reference` is empty, is not finite, or has another number of objectives than `f`.

    Examples:
        >>> import jmopso
        >>> float(jmopso.indicators.epsilon([[1, 3], [4, 1]], [[0, 2], [2, 0]]))
        2.0

    References:
        Zitzler, Thiele, Laumanns, Fonseca and Grunert da Fonseca, "Performance assessment of multiobjective
        optimizers: an analysis and review", IEEE Transactions on Evolutionary Computation 7(2), 2003.
    """
    xp, f, mask, reference = _read_with_reference_front(f, reference, mask, maximize)
    return min_distances(xp, lambda gap: gap.max(axis=-1), reference, f, mask).max()


def _read_with_reference_front(
    f: Front, reference: ArrayLike, mask: ArrayLike | None, maximize: ArrayLike
) -> tuple[ModuleType, Array, Array, Array]:
    """Call `read_arguments`, after checking that the reference is a set of at least one point."""
    if not len(checks.point_set("reference", reference)):
        raise ValueError("reference is empty: give at least one point of the reference front")
    return read_arguments(f, mask, reference, maximize)


def _squared_norm(gap: Array) -> Array:
    return (gap * gap).sum(axis=-1)


def _average_distance(xp: ModuleType, squared_distances: Array, mask: Array, form: str) -> Scalar:
    """Combine the distances in `mask` into the mean or root form of GD and IGD."""
    squares = xp.where(mask, squared_distances, 0)
    n = xp.asarray(mask).sum().astype(squared_distances.dtype)
    total = xp.sqrt(squares).sum() if checks.one_of("form", form, FORMS) == "mean" else xp.sqrt(squares.sum())
    return xp.where(n > 0, total / xp.maximum(n, 1), xp.inf)[()]
