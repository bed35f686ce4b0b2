"""What algorithms are made of, ours and yours. The names in each module's `__all__` are public.

Parts are pure JAX functions. They see flat positions, a row for each point, and objectives to minimise.
"""

from jmopso.core.points import Points
from jmopso.core.space import Space
from jmopso.kernels.draws import Draws
from jmopso.parts import (
    archives,
    decomposition,
    elite,
    leaders,
    motion,
    orders,
    settings,
    survival,
    tactics,
    variation,
)

__all__ = [
    "Draws",
    "Points",
    "Space",
    "archives",
    "decomposition",
    "elite",
    "leaders",
    "motion",
    "orders",
    "settings",
    "survival",
    "tactics",
    "variation",
]
