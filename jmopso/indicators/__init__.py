"""Quality indicators, which measure how good an approximation of the Pareto front is.

| Indicator | Measures | Needs | Better |
| --- | --- | --- | --- |
| `hypervolume` | Convergence and spread | A reference point | Higher |
| `igd`, `igd_plus`, `epsilon` | Convergence and spread | A reference front | Lower |
| `gd` | Convergence | A reference front | Lower |
| `spacing` | Evenness | Nothing | Lower |
| `cover_rate` | Evenness | Nothing | Higher |

Each takes objective values `f` of shape `(n, n_obj)`, and ignores points that are masked out or not finite.
It also takes a `Result`, whose front and directions it then uses, and gives a value for each run.
The objectives are used in their own units, so scale them first if their ranges differ widely.

Under `jit` and `vmap` the indicators are computed in JAX. Otherwise they are computed in float64, whether or
not JAX's x64 mode is on. Columns of `Result.table()` remember whether they are minimised or maximised, unless
`maximize` is given.

Examples:
    >>> import jmopso
    >>> f = [[1, 3], [2, 2], [3, 1]]
    >>> float(jmopso.indicators.hypervolume(f, [4, 4]))
    6.0
    >>> float(jmopso.indicators.igd_plus(f, [[0, 3], [3, 0]]))
    1.0
"""

from jmopso.indicators.distances import epsilon, gd, igd, igd_plus
from jmopso.indicators.spread import cover_rate, spacing
from jmopso.indicators.volume import hypervolume

__all__ = ["cover_rate", "epsilon", "gd", "hypervolume", "igd", "igd_plus", "spacing"]
