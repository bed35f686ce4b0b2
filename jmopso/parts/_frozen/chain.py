"""The memory of the default's revision 3, so that its stored states still give a result and go on."""

from typing import Any, NamedTuple

from jmopso.core.points import Points
from jmopso.parts.elite import Members


class Chain(NamedTuple):
    members: Members
    parts: Any
    request: Any
    is_bred: Any
    rows: Any
    late: Any = None

    @property
    def best(self) -> Points:
        return self.members.points
