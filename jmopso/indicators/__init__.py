"""Measures of a front's quality.

Each takes `f` of shape `(n, n_obj)`, and ignores rows that are masked out or not finite. Under `jit` and
`vmap` they are computed in JAX. Otherwise they are computed in float64, whether or not x64 is on.
Columns of a result's table keep their directions, unless `maximize` is given.
"""

from jmopso.indicators.distances import epsilon, gd, igd, igd_plus
from jmopso.indicators.spread import cover_rate, spacing
from jmopso.indicators.volume import hypervolume

__all__ = ["cover_rate", "epsilon", "gd", "hypervolume", "igd", "igd_plus", "spacing"]
