"""Plots. Each takes matplotlib axes, or makes them, and returns them; call again with `ax=` to compare.

Where a function takes `fronts`, that is a `Result`, an `(n, n_obj)` array, or a list of arrays, one per run.
Columns of a result's table may stand for an array, and keep their names and directions.
A dict of those, or of results for `convergence`, draws each under its key.
"""

from jmopso.plots.animation import animate
from jmopso.plots.charts import attainment, boxes, convergence, front, parallel_coordinates

__all__ = ["animate", "attainment", "boxes", "convergence", "front", "parallel_coordinates"]
