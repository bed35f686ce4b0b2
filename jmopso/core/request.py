"""What a step may ask of the problem besides values, and the problem's answer.

A step holds none of the user's code. Its memory carries a `Request`, which the loop answers where the problem
is written in JAX. On the host, and in ask and tell, points stay where they are and no Jacobian is asked for.
"""

from typing import Any, NamedTuple

import numpy as np

from jmopso.core.functions import Values


class Request(NamedTuple):
    movable: Any = None  # the rows that may be projected onto constraints that are free to call
    rows: Any = None  # how many of the first rows to evaluate; None for all
    x: Any = None  # the points whose Jacobians may be asked for
    count: Any = None  # how many of them are, in this step
    cost: Any = None  # of those, in evaluations
    jacobians: Any = None  # `(points, values, n_var)`: of minimised objectives, constraints, equalities

    def for_jacobians(self, x: Any, n_values: int) -> "Request":
        """With the shapes for them, and none asked for yet."""
        blank = np.full((len(x), n_values, x.shape[1]), np.nan, x.dtype)
        return self._replace(x=x, count=np.int32(0), cost=np.int32(0), jacobians=blank)


class Answer(NamedTuple):
    values: Values
    x: Any = None  # the flat points that were evaluated, if not those that were asked for
    jacobians: Any = None


def jacobian_cost(n_values: int, n_var: int) -> int:
    """In evaluations: a call, and two for each pass of automatic differentiation."""
    return 1 + 2 * min(n_values, n_var)
