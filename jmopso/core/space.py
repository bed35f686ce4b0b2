"""The box that a search moves in."""

import dataclasses
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jmopso.core import checks
from jmopso.core.layout import Layout
from jmopso.core.problem import Problem, Traits
from jmopso.core.pytree import STATIC, float_dtype
from jmopso.kernels import sequences

_FEWEST_STEPS = 10  # of a wide integer: a step of one must be short enough for a finite difference
_FEWEST_COMBINATIONS = 1e7  # of all of them: among fewer, a local search would keep meeting known points


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """A problem without its functions: flat bounds of shape `(1, n_var)`, and the objectives' signs.

    Positions are always real: a log scale's are logarithms, a choice's are indices, and a permutation's
    are keys that its items are sorted by. A discrete variable's range is half a unit wider at each end, so
    that rounding gives every value an equal share.
    """

    lower: jax.Array
    upper: jax.Array
    layout: Layout = field(metadata=STATIC)
    maximize: tuple[bool, ...] = field(metadata=STATIC)
    traits: Traits = field(default=Traits(), metadata=STATIC)
    tolerance: Any = None  # format version 1 has none
    names: tuple[str, ...] | None = field(default=None, metadata=STATIC)
    wide_integers: tuple[int, ...] = field(default=(), metadata=STATIC)  # those that may move as reals do

    @classmethod
    def of(cls, problem: Problem) -> "Space":
        layout = problem.layout
        xp: Any = jnp if problem.has_traced_bounds else np  # NumPy, so that nothing compiles
        lower, upper = (bound[None, :] for bound in problem.box(xp))
        if layout.integer:
            up, down = (xp.round, xp.round) if layout.kinds else (xp.ceil, xp.floor)
            lower = _at_integers(layout, xp, lower, lambda value: up(value) - 0.5)
            upper = _at_integers(layout, xp, upper, lambda value: down(value) + 0.5)
        maximize = tuple(np.broadcast_to(problem.maximize, problem.n_obj).tolist())
        lower, upper = lower.astype(float_dtype()), upper.astype(float_dtype())
        tolerance = checks.as_array(problem.tolerance).astype(float_dtype())
        wide = () if problem.has_traced_bounds else _wide_integers(layout, (upper - lower)[0], problem.traits)
        return cls(lower, upper, layout, maximize, problem.traits, tolerance, problem.names, wide)

    @property
    def n_var(self) -> int:
        return self.layout.n_var

    @property
    def n_obj(self) -> int:
        return len(self.maximize)

    @property
    def width(self) -> jax.Array:
        return self.upper - self.lower

    def is_wide(self) -> np.ndarray:
        return np.isin(np.arange(self.n_var), self.wide_integers)

    def clip(self, x: jax.Array) -> jax.Array:
        """`x` inside the box. Written with comparisons, so that even NaN lands on a bound."""
        return jnp.where(x > self.lower, jnp.where(x < self.upper, x, self.upper), self.lower)

    def at(self, share: jax.Array) -> jax.Array:
        """The positions that lie `share` of the way from the lower bounds to the upper."""
        return self.clip(self.lower + share * self.width)

    def snap(self, x: jax.Array) -> jax.Array:
        """Positions with their integer variables rounded, and each item of an order at its place."""
        if not self.layout.integer:
            return x
        for span in self.layout.orders:
            x = jnp.asarray(x)
            x = x.at[..., span].set(sequences.inverse(sequences.items(x[..., span])).astype(x.dtype))
        lower, upper = (_unlogged(self.layout, jnp, end) for end in (self.lower, self.upper))
        return _at_integers(
            self.layout,
            jnp,
            x,
            lambda value: jnp.clip(jnp.round(value), jnp.ceil(lower), jnp.floor(upper)) + 0.0,
        )

    def decode(self, x: jax.Array) -> Any:
        """Positions as the user's function gets them."""
        return self.layout.labelled(self.layout.unflatten(self.snap(x)))

    def signed(self, f: jax.Array) -> jax.Array:
        """From the user's signs to minimised objectives, or back."""
        return jnp.where(np.array(self.maximize)[None, :], -f, f) if any(self.maximize) else f


def _wide_integers(layout: Layout, width: np.ndarray, traits: Traits) -> tuple[int, ...]:
    if not layout.integer:
        return ()
    is_ordered = layout.is_integer() & ~layout.is_order() & ~layout.is_log() & (layout.options() == 0)
    wide = np.flatnonzero(is_ordered & (width > _FEWEST_STEPS)).tolist()
    if np.log10(width[wide]).sum() < np.log10(_FEWEST_COMBINATIONS):
        return ()
    # They need finite differences, so a few are not worth the exact gradients of more real variables.
    return () if traits.differentiable and len(wide) <= layout.n_var - len(layout.integer) else tuple(wide)


def _unlogged(layout: Layout, xp: Any, x: Any) -> Any:
    logged = (layout.is_log() & layout.is_integer())[None, :]
    return xp.where(logged, xp.exp(xp.where(logged, x, 0)), x) if logged.any() else x


def _at_integers(layout: Layout, xp: Any, x: Any, change: Callable[[Any], Any]) -> Any:
    """Positions after a change to the values of the discrete variables."""
    changed, logged = change(_unlogged(layout, xp, x)), (layout.is_log() & layout.is_integer())[None, :]
    changed = xp.where(logged, xp.log(xp.where(logged, changed, 1)), changed) if logged.any() else changed
    return xp.where(layout.is_integer()[None, :], changed, x)
