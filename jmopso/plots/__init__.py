"""Matplotlib plots of fronts, of convergence, and of the variation between runs.

`explore` makes an interactive page instead, and `matrix` a whole figure. Every other chart draws on the axes
`ax`, or on a new figure, and returns the axes. To compare results, call again with the same axes: each call
gets a new colour, marker and line style, from a palette that colour-blind readers can tell apart.

An argument called `fronts` is a `Result`, an `(n, n_obj)` array, or a list with such an array for each run.
Columns of `Result.table()` may take the place of an array, and keep their names and whether they are
maximised. A dict of any of these, or of results for `convergence`, draws each value with its key as the
label, and so does a sweep of several algorithms.

Examples:
    >>> import jmopso
    >>> import matplotlib.pyplot as plt
    >>> ax = jmopso.plots.front({"ours": [[0, 2], [2, 0]], "theirs": [[1, 3], [3, 1]]})
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['ours', 'theirs']
    >>> plt.close(ax.figure)
"""

from jmopso.plots.animation import animate
from jmopso.plots.charts import attainment, boxes, convergence, front, parallel_coordinates
from jmopso.plots.comparisons import ranks, settings
from jmopso.plots.explorer import explore
from jmopso.plots.scatter_matrix import matrix

__all__ = [
    "animate",
    "attainment",
    "boxes",
    "convergence",
    "explore",
    "front",
    "matrix",
    "parallel_coordinates",
    "ranks",
    "settings",
]
