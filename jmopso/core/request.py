"""What a step may ask of the problem besides values, and the problem's answer.

A step holds none of the user's code. Its memory carries a `Request`, which the loop answers where the problem
is written in JAX. On the host, and in ask and tell, points stay where they are and no slopes are asked for.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jmopso.core.functions import Values
from jmopso.core.space import Space


class Request(NamedTuple):
    movable: jax.Array  # the rows that may be moved onto limits that are free to call
    x: Any = None  # the points whose slopes are asked for
    is_due: Any = None  # in this step
    slopes: Any = None  # `(points, values, n_var)`: of minimised objectives, constraints, equalities

    @property
    def cost(self) -> Any:
        """In evaluations."""
        if self.x is None:
            return 0
        return self.is_due.astype(jnp.int32) * len(self.x) * _pass_cost(*self.slopes.shape[1:])

    def for_slopes(self, x: jax.Array, is_due: Any, space: Space) -> "Request":
        blank = jnp.full((len(x), _columns(space), space.n_var), jnp.nan, x.dtype)
        return self._replace(x=x, is_due=jnp.asarray(is_due), slopes=blank)


class Answer(NamedTuple):
    values: Values
    x: Any = None  # the flat points that were evaluated, if not those that were asked for
    slopes: Any = None


def pass_cost(space: Space) -> int:
    """What the slopes at one point cost, in evaluations."""
    return _pass_cost(_columns(space), space.n_var)


def _pass_cost(columns: int, n_var: int) -> int:
    return 1 + 2 * min(columns, n_var)


def _columns(space: Space) -> int:
    return space.n_obj + space.traits.n_constraints + space.traits.n_equalities
