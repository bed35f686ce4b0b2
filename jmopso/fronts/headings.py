"""What each column of a front file is, by its heading."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from jmopso.core import checks
from jmopso.storage import numerals
from jmopso.storage.text import cleaned


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


# What a column is, by its heading.
DIRECTED = _pattern(r"(.*?) ?[(\[](min|max)(?:imi[sz]ed?)?[)\]]")
NUMBERED = _pattern(
    r"(f|obj|objectives?|values?|fitness|ziel|目的(?:関数)?)[ _.-]?[(\[]?(\d+)[)\]]?"
    r"( ?[(\[].*[)\]])?([ _:].*)?"
)
_ONLY_NUMBERED = _pattern(r"(f|obj|objectives?|values?)[ _.-]?\d+")
_UNHEADED = _pattern(r"column \d+")
PREFIXED = _pattern(r"(values|obj|objective)[_:].+|value")
RUN = _pattern(
    r"(run|seed|set|trial|rep|replicate|replication|repetition|lauf|実行|試行)"
    r"[ _.-]?(id|no|nr|number|番号)?\.?"
)
GROUP = _pattern(
    r"(algorithm(us|e)?|algoritmo|algo?|m[eé]thode?|optimi[sz]er|solver|sampler|(meta)?heuristic|moea|approach"
    r"|technique|strategy|variant|config(uration)?|experiment|tool|library|framework|problem|instance"
    r"|verfahren|löser|solveur|アルゴリズム|手法|ソルバー?)[ _.-]?(name|id|名)?"
)
INDEX = _pattern(r"unnamed: \d+|index|idx|id|no\.?|nr\.?|#|row|番号")
_VARIABLE = _pattern(
    r"([xgh]|var|variable|con|constr|constraint)[ _.]?[(\[]?\d+[)\]]?|(params|(user|system)_attrs)_.+"
    r"|cv|violation"
)
_BOOKKEEPING = _pattern(
    r"(n_?)?(gen|generation|iter|iteration|step|epoch|eval|evaluation)s?|nfev?|rank|crowding.*|feasible"
    r"|.*violations?|constraints?|elapsed.*|(run|wall|cpu)[ _]?time.*|seconds|timestamp|世代"
)
REMARK = _pattern(r"(note|comment|remark|label|name|design|state|status|date|time|duration|備考).*")
_SCORE = _pattern(r"hyper[ _-]?volume.*|igd([ _+-].*|plus)?")
_PERHAPS_SCORE = _pattern(r"(hv|gd|epsilon|spacing|spread|median|iqr|p_holm)([ _+-].*)?")
# Of those, the headings that nobody gives to an objective.
_NO_OBJECTIVE = _pattern(
    r"(n_?)?(gen|generation|iter|iteration|step|epoch|eval)|crowding.*|feasible|timestamp|世代|hv|gd|p_holm"
)
KNOWN = (RUN, GROUP, INDEX, _VARIABLE, _BOOKKEEPING)

SUMMARY = _pattern(r"(grand )?total|sum|summe|mean|average|合計|平均")
UNFINISHED = _pattern(r"(trialstate\.)?(fail|pruned|running|waiting)")  # Optuna's trials without values
_DRESSED_NUMBER = re.compile(r"[^\w#]{0,3}[\d., ]*\d ?[^\d]{1,4}|[$€£¥] ?[-+]?[\d., ]+")  # 3 kg, (1.5), $4
CURE = "name the objectives with the columns option"


class Column(NamedTuple):
    place: int  # from 0
    headings: list[str]  # one for each row of the header
    cells: list[str]  # of the sample, without the empty ones

    def headed(self, *patterns: re.Pattern[str]) -> re.Match[str] | None:
        return next(filter(None, (p.fullmatch(heading) for p in patterns for heading in self.headings)), None)

    @property
    def name(self) -> str:
        directed = self.headed(DIRECTED)
        return (directed and directed[1]) or next(filter(None, self.headings), f"column {self.place + 1}")

    @property
    def is_numeric(self) -> bool:
        numbers = sum(bool(numerals.is_number(c) or _DRESSED_NUMBER.fullmatch(c)) for c in self.cells)
        return 2 * numbers >= len(self.cells) > 0


def listed(columns: Iterable[Column]) -> str:
    return ", ".join(repr(c.headings[0]) if any(c.headings[:1]) else c.name for c in columns)


def is_any(cell: str, *patterns: re.Pattern[str]) -> bool:
    return any(pattern.fullmatch(cell) for pattern in patterns)


def chosen_columns(chosen: Sequence[str | int], columns: list[Column]) -> list[Column]:
    known = {str(column.place + 1): column for column in columns}
    known |= {column.name.lower(): column for column in columns if column.headed(DIRECTED)}
    known |= {heading.lower(): column for column in columns for heading in column.headings if heading}
    return [
        columns[c - 1]
        if isinstance(c, int) and 0 < c <= len(columns) and 0 not in chosen
        else known[checks.one_of("column", cleaned(str(c)).lower(), known)]
        for c in chosen
    ]


def _spellings(name: str) -> list[str]:
    """A name as it is; without a tool's prefix; and then without its unit and punctuation."""
    name = cleaned(name).casefold()
    bare = re.sub(r"^(values?|obj|objectives?|f\d+)[_:. ]+(?=\D)", "", name)
    return [name, bare, re.sub(r"[(\[].*[)\]]$|[\W_]", "", bare) or bare]


def _places(wanted: Sequence[str], offered: Sequence[str]) -> dict[int, int]:
    """For each wanted name, the place of the offered name that is spelled most like it, if only one is."""
    places: dict[int, int] = {}
    for ours, theirs in zip(
        zip(*map(_spellings, wanted), strict=True), zip(*map(_spellings, offered), strict=True), strict=False
    ):
        for index, name in enumerate(ours):
            alike = [
                place for place, other in enumerate(theirs) if other == name and place not in places.values()
            ]
            if index not in places and len(alike) == 1:
                places[index] = alike[0]
    return places


def named_columns(names: Sequence[str], columns: list[Column]) -> list[Column]:
    """The column of numbers for each name; none unless every name has one."""
    numeric = [column for column in columns if column.is_numeric]
    places = _places(names, [column.name for column in numeric])
    return [numeric[places[index]] for index in range(len(names))] if len(places) == len(names) else []


def matched(wanted: Sequence[str], offered: Sequence[str]) -> list[int]:
    """The order in which to take the offered objectives: by name, and the others as they come."""
    places = _places(wanted, offered)
    if len(places) == len(wanted) and not any(_UNHEADED.fullmatch(name) for name in wanted):
        return [places[index] for index in range(len(wanted))]
    # A lone "f1" may be the F1 score, so a number says nothing unless all the names agree.
    places = {i: place for i, place in places.items() if not is_any(wanted[i], _UNHEADED, _ONLY_NUMBERED)}
    rest = [place for place in range(len(offered)) if place not in places.values()]
    if len(wanted) != len(offered):
        return list(range(len(offered)))
    order = [places[index] if index in places else rest.pop(0) for index in range(len(wanted))]
    if order != sorted(order):
        pairs = ", ".join(
            f"{offered[place]!r} as {name!r}" for name, place in zip(wanted, order, strict=True)
        )
        checks.warn(f"only some of the objectives' names agree, so it reads {pairs}; to be sure, rename them")
    return order


def objective_columns(columns: list[Column]) -> list[Column]:
    first = columns[0]
    is_index = first.headings and (not any(first.headings) or first.name.lower() == "number")
    found = [c for c in columns[1 if is_index else 0 :] if not c.headed(INDEX, RUN, GROUP)]
    named = [column for column in found if column.headed(DIRECTED, NUMBERED)]
    named = named or [column for column in found if column.headed(PREFIXED) and column.is_numeric]
    found = [column for column in found if column in named or column.is_numeric]
    if len(named) > 1:
        if unheaded := [column for column in found if not any(column.headings)]:
            raise ValueError(f"{listed(unheaded)} has numbers but no heading; head it, or {CURE}")
        return _in_order(named)
    # One name alone rules out only variables: "f1" may be the F1 score, and "(min)" may be minutes.
    found = [column for column in found if not (named and column.headed(_VARIABLE))]
    if not found:
        raise ValueError(f"no column holds objectives; {CURE}")
    scores = [column for column in found if column.headed(_SCORE, _PERHAPS_SCORE) and column not in named]
    if len(scores) > 1 or any(column.headed(_SCORE) for column in scores):
        if any(column.headed(_SCORE, _NO_OBJECTIVE) for column in scores):
            raise ValueError(
                f"it holds scores ({listed(scores)}), not fronts; if they are objectives, {CURE}"
            )
        checks.warn(f"{listed(scores)} are read as objectives, but may be scores; to be sure, {CURE}")
    doubtful = [column for column in found if column.headed(_VARIABLE, _BOOKKEEPING)]
    if is_numbered := is_numbered_by_pandas([column.name for column in found]):
        doubtful = [column for column in found if not column.name.isdigit()]
        found = found if doubtful else sorted(found, key=lambda column: int(column.name))
    if len(found) > max(len(doubtful), 2) and doubtful:
        rest = listed(column for column in found if column not in doubtful)
        if is_numbered or any(column.headed(_VARIABLE, _NO_OBJECTIVE) for column in doubtful):
            raise ValueError(f"{listed(doubtful)} may or may not be objectives, beside {rest}; {CURE}")
        checks.warn(f"{listed(doubtful)} is read as an objective, but may be bookkeeping; to be sure, {CURE}")
    return found


def _in_order(named: list[Column]) -> list[Column]:
    """By their numbers if the headings are one series, such as f2, f1; else from left to right."""
    numbered = [(match, column) for column in named if (match := column.headed(NUMBERED))]
    if all(column.headed(DIRECTED) for column in named) or not numbered:
        usual = {f"f{number + 1}": number for number in range(len(named))}
        is_usual = {column.name.lower() for column in named} == set(usual)
        return sorted(named, key=lambda column: usual[column.name.lower()]) if is_usual else named
    bare = {match[2] for match, _ in numbered if not match[4]}
    derived = [column for match, column in numbered if match[4] and match[2] in bare]  # f1_std beside f1
    series = {int(match[2]): column for match, column in numbered if column not in derived}
    if len(series) + len(derived) == len(named) and len({match[1].lower() for match, _ in numbered}) == 1:
        return [series[number] for number in sorted(series)]
    raise ValueError(f"any of {listed(named)} could be the objectives; {CURE}")


def is_numbered_by_pandas(cells: list[str]) -> bool:
    numbers = [cells[index] for index in numbers_at(cells)]
    return bool(numbers) and sorted(numbers) == sorted(map(str, range(len(numbers))))


def numbers_at(cells: list[str]) -> tuple[int, ...]:
    return tuple(index for index, cell in enumerate(cells) if numerals.is_number(cell))
