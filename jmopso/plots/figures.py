"""The look that all plots share, and saving a grid of them."""

import contextlib
import os
import re
import textwrap
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from jmopso.fronts.tables import one_line

# Okabe and Ito's palette. Markers and dashes change with it, so that grey print tells series apart too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<P>"
_DASHES = ("-", "--", "-.", ":")
GREY = "#888888"
_notes = weakref.WeakKeyDictionary[Any, dict[str, Any]]()


def notes(artist: Any) -> dict[str, Any]:
    """What later calls on the same axes must know of an artist. It goes when the artist does."""
    return _notes.setdefault(artist, {})


def style(index: int) -> tuple[str, str, str]:
    """The colour, marker and dash of a series."""
    return _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)], _DASHES[index % len(_DASHES)]


def next_style(ax: Any) -> tuple[str, str, str]:
    """A style that these axes have not used yet."""
    notes(ax)["series"] = notes(ax).get("series", -1) + 1
    return style(notes(ax)["series"])


def literal(label: Any) -> str:
    """A label that matplotlib will not read as mathematics."""
    return one_line(label).replace("$", r"\$")


def shown(ax: Any, label: Any) -> str:
    """A literal label. Characters that no installed font has become codes, with one warning a figure."""
    text = literal(label)
    missing = _fonts_for(text, font_manager.FontProperties())[1]
    if missing and "has_warned" not in notes(ax.figure):
        notes(ax.figure)["has_warned"] = True
        warnings.warn(
            f"no installed font has the characters of {text!r}, so they are drawn as codes. Install one that "
            "does, such as Noto Sans CJK for Chinese, Japanese and Korean (apt install fonts-noto-cjk), "
            "or Noto Sans for other scripts (fonts-noto-core)",
            stacklevel=3,
        )
    return "".join(ascii(character)[1:-1] if character in missing else character for character in text)


def objective_labels(ax: Any, maximize: Any, *sources: Any) -> list[str]:
    """By the names of the first result or problem that has any; else f1, f2 and so on."""
    # A DataFrame with a column "names" has that attribute too.
    given = (
        names for source in sources if isinstance(names := getattr(source, "names", None), tuple) and names
    )
    names = next(given, [f"f{index + 1}" for index in range(len(maximize))])
    return [
        shown(ax, name) + (" (maximised)" if flag else "") for name, flag in zip(names, maximize, strict=True)
    ]


def with_fonts(ax: Any) -> Any:
    """The axes or figure, with fallback fonts for each text that its own font cannot draw."""
    for text in ax.findobj(Text):
        if families := _fonts_for(text.get_text(), text.get_fontproperties())[0]:
            text.set_fontfamily([*text.get_fontfamily(), *families])
    return ax


def _fonts_for(text: str, own: font_manager.FontProperties) -> tuple[list[str], set[str]]:
    """The families that `text` needs beside its own, and the characters that none has."""
    missing, families = {character for character in text if not character.isascii()}, []
    for family in own.get_family() if missing else ():
        missing -= _drawn_by(family, missing)
    for family, path in _installed() if missing else ():
        if _in_file(path, missing) and (found := _drawn_by(family, missing)):
            families.append(family)
            if not (missing := missing - found):
                break
    return families, missing


def _installed() -> Iterator[tuple[str, str]]:
    """Families and their files, sans-serif first; then those installed since matplotlib cached its list."""
    manager = font_manager.fontManager

    def fonts(start: int) -> list[tuple[str, str]]:
        # Last Resort has every character, as a box. TeX's fonts have theirs in the wrong places.
        usable = {
            (f.name, f.fname) for f in manager.ttflist[start:] if not re.match(r"\.?Last ?R|cm", f.name)
        }
        return sorted(usable, key=lambda font: (not re.search("Sans|Gothic", font[0]), font))

    yield from fonts(0)
    listed = len(manager.ttflist)
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    yield from fonts(listed)


def _drawn_by(family: str, characters: set[str]) -> set[str]:
    try:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]), fallback_to_default=False)
    except ValueError:
        return set()
    return _in_file(path, characters)


def _in_file(path: str, characters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return set()
    return {character for character in characters if font.get_char_index(ord(character))}


def legend(ax: Any, lines: list[Any], **options: Any) -> None:
    """A legend that holds these lines from now on, though matplotlib skips labels that begin with "_"."""
    for line in lines:
        notes(line)["is_listed"] = True
    usual = ax.get_legend_handles_labels()[0]
    handles = [line for line in ax.lines if line in usual or "is_listed" in notes(line)]
    handles += [handle for handle in usual if handle not in handles]
    box = ax.legend(handles, [" "] * len(handles), frameon=False, **options)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())


def axes_or_new(ax: Any, projection: str | None = None) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=(5.5, 4.2), layout="constrained").add_subplot(projection=projection)
    if ax.name != "3d":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


@contextlib.contextmanager
def saved(
    path: str | os.PathLike[str],
    count: int,
    *,
    columns: int = 3,
    size: tuple[float, float] = (4.2, 3.4),
    projection: str | None = None,
    caption: str = "",
) -> Iterator[list[Any]]:
    """`count` axes in a grid, written to `path` at the end. It needs no display."""
    columns = max(min(columns, count), 1)
    rows, width = -(-count // columns), size[0] * columns
    lines = textwrap.wrap(caption, int(13 * width))
    figure = Figure(figsize=(width, size[1] * rows + 0.2 * len(lines)), layout="constrained")
    if lines:
        figure.supxlabel("\n".join(shown(figure, line) for line in lines), fontsize=9)
    yield [
        axes_or_new(figure.add_subplot(rows, columns, index + 1, projection=projection))
        for index in range(count)
    ]
    with_fonts(figure).savefig(path, dpi=130)
