"""What a step may request from the problem besides function values, and the problem's answer.

A compiled step holds none of the user's code. Instead the algorithm's memory carries a `Request`, which the
run's loop answers if the problem is written in JAX. For a host problem, and in ask and tell, no point is
projected and no Jacobian is requested.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jmopso.core.functions import Values


class Request(NamedTuple):
    """What an algorithm wants done when its candidates are evaluated. A field that it does not use is None.

    Attributes:
        movable: A mask of the candidates that may be projected onto constraints that are free to call.
        rows: How many of the first candidates to evaluate. None means all of them.
        x: The points at which Jacobians may be requested.
        count: How many of those points need a Jacobian in this step.
        cost: The cost of those Jacobians, in evaluations.
        jacobians: The `(points, values, n_var)` Jacobians, where the values are the minimised objectives, the
            constraints and the equalities, in that order.
        scalarisation: A function of the candidates' minimised objectives. If there is one, `jacobians` holds
            for each candidate its gradient, and then perhaps for each that of the violation. They are 0 while
            `cost` is 0.
        shares_noise: A flag: whether all candidates get the same key, as common random numbers.
    """

    movable: Any = None
    rows: Any = None
    x: Any = None
    count: Any = None
    cost: Any = None
    jacobians: Any = None
    scalarisation: Any = None
    shares_noise: Any = None

    def with_jacobian_buffers(self, x: jax.Array | np.ndarray, n_values: int) -> "Request":
        """Add arrays of the right shapes for Jacobians at `x`, with none requested yet."""
        blank = np.full((len(x), n_values, x.shape[1]), np.nan, x.dtype)
        return self._replace(x=x, count=np.int32(0), cost=np.int32(0), jacobians=blank)


class Answer(NamedTuple):
    """The outcome of evaluating a step's candidates.

    Attributes:
        values: The objectives, violation, constraints and equalities.
        x: The flat positions that were evaluated, or None if they are the ones that were proposed.
        jacobians: The requested Jacobians, or None.
    """

    values: Values
    x: Any = None
    jacobians: Any = None


def jacobian_cost(n_values: int, n_var: int) -> int:
    """Return a Jacobian's cost in evaluations: one call, and two per pass of automatic differentiation."""
    return 1 + 2 * min(n_values, n_var)
