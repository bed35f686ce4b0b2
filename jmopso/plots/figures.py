"""What all plots share: colours, labels, fallback fonts, legends, and saving a grid of axes."""

import contextlib
import os
import re
import textwrap
import warnings
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from jmopso.fronts.tables import format_cell

_ArtistT = TypeVar("_ArtistT", bound=Artist)

# This is the Okabe-Ito palette. Markers and dashes change with the colour, so that series differ in grey too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<P>"
_DASHES = ("-", "--", "-.", ":")
GREY = "#888888"
_CAPTION_CHARACTERS_PER_INCH = 13
_CAPTION_LINE_INCHES = 0.2
_MAX_LEGEND_COLUMNS = 4
_metadata = weakref.WeakKeyDictionary[Artist, dict[str, Any]]()


def metadata(artist: Artist) -> dict[str, Any]:
    """Return a dict in which a chart can leave data for later calls. It lives as long as the artist."""
    return _metadata.setdefault(artist, {})


def series_style(index: int) -> tuple[str, str, str]:
    """Return the colour, marker and line style of the series with this index."""
    return _COLOURS[index % len(_COLOURS)], _MARKERS[index % len(_MARKERS)], _DASHES[index % len(_DASHES)]


def next_style(ax: Axes) -> tuple[str, str, str]:
    """Return the style of the next series on these axes, and count it as used."""
    metadata(ax)["series"] = metadata(ax).get("series", -1) + 1
    return series_style(metadata(ax)["series"])


def _escape_maths(label: object) -> str:
    """Put a label on one line, and escape it so that matplotlib does not read it as mathematics."""
    return format_cell(label).replace("$", r"\$")


def escape_label(ax: Axes | Figure, label: object) -> str:
    """Escape a label, so that it is drawn as it is written.

    A character that is in no installed font becomes its escape code, with one warning for each figure.
    """
    text = _escape_maths(label)
    missing = _find_fallback_fonts(text, font_manager.FontProperties())[1]
    if missing and "has_warned" not in metadata(ax.figure):
        metadata(ax.figure)["has_warned"] = True
        warnings.warn(
            f"no installed font has the characters of {text!r}, so they are drawn as codes. Install one that "
            "does, such as Noto Sans CJK for Chinese, Japanese and Korean (apt install fonts-noto-cjk), "
            "or Noto Sans for other scripts (fonts-noto-core)",
            stacklevel=3,
        )
    return "".join(ascii(character)[1:-1] if character in missing else character for character in text)


def objective_labels(ax: Axes, maximize: Sequence[bool] | np.ndarray, *sources: object) -> list[str]:
    """Return the objectives' labels: the `names` of the first source that has any, or f1, f2 and so on."""
    # The check for a tuple skips a DataFrame that has a column called "names".
    candidates = (
        names for source in sources if isinstance(names := getattr(source, "names", None), tuple) and names
    )
    names = next(candidates, [f"f{index + 1}" for index in range(len(maximize))])
    return [
        escape_label(ax, name) + (" (maximised)" if flag else "")
        for name, flag in zip(names, maximize, strict=True)
    ]


def add_fallback_fonts(artist: _ArtistT) -> _ArtistT:
    """Add fallback fonts to each text of the axes or figure that needs them, and return the artist."""
    for text in artist.findobj(Text):
        if families := _find_fallback_fonts(text.get_text(), text.get_fontproperties())[0]:
            text.set_fontfamily([*text.get_fontfamily(), *families])
    return artist


def _find_fallback_fonts(text: str, font: font_manager.FontProperties) -> tuple[list[str], set[str]]:
    """Return the font families that `text` needs besides `font`, and the characters that no family has."""
    missing, families = {character for character in text if not character.isascii()}, []
    for family in font.get_family() if missing else ():
        missing -= _characters_in_family(family, missing)
    for family, path in _list_installed_fonts() if missing else ():
        if _characters_in_file(path, missing) and (found := _characters_in_family(family, missing)):
            families.append(family)
            if not (missing := missing - found):
                break
    return families, missing


def _list_installed_fonts() -> Iterator[tuple[str, str]]:
    """Yield font families with their files, sans-serif ones first.

    The fonts in matplotlib's cached list come first, and then any that were installed after it was made.
    """
    manager = font_manager.fontManager

    def sort_usable_fonts(start: int) -> list[tuple[str, str]]:
        # The Last Resort font draws every character as a box, and TeX's fonts use other code points.
        usable = {
            (f.name, f.fname) for f in manager.ttflist[start:] if not re.match(r"\.?Last ?R|cm", f.name)
        }
        return sorted(usable, key=lambda font: (not re.search("Sans|Gothic", font[0]), font))

    yield from sort_usable_fonts(0)
    n_cached = len(manager.ttflist)
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            manager.addfont(path)
    yield from sort_usable_fonts(n_cached)


def _characters_in_family(family: str, characters: set[str]) -> set[str]:
    try:
        path = font_manager.findfont(font_manager.FontProperties(family=[family]), fallback_to_default=False)
    except ValueError:
        return set()
    return _characters_in_file(path, characters)


def _characters_in_file(path: str, characters: set[str]) -> set[str]:
    try:
        font = font_manager.get_font(path)
    except (OSError, RuntimeError):
        return set()
    return {character for character in characters if font.get_char_index(ord(character))}


def update_legend(ax: Axes, lines: list[Line2D], **options: Any) -> None:
    """Redraw the legend with these lines added, and keep them in it on later calls.

    matplotlib skips a label that begins with "_", so the texts are set after the legend is made.
    """
    for line in lines:
        metadata(line)["is_in_legend"] = True
    default_handles = ax.get_legend_handles_labels()[0]
    handles: list[Artist] = [
        line for line in ax.lines if line in default_handles or "is_in_legend" in metadata(line)
    ]
    handles += [handle for handle in default_handles if handle not in handles]
    legend = ax.legend(handles, [" "] * len(handles), frameon=False, **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(str(handle.get_label()))


def clear_legend(ax: Axes) -> None:
    """Remove the legend, and keep the series that were in it out of any later one."""
    for line in ax.lines:
        if metadata(line).pop("is_in_legend", False):
            line.set_label(f"_{line.get_label()}")
    if legend := ax.get_legend():
        legend.remove()


def share_legend(axes: Sequence[Axes]) -> None:
    """If several panels have the same legend, put it above them all, where it hides no curve."""
    legends = [legend for ax in axes if (legend := ax.get_legend())]
    labels = {tuple(text.get_text() for text in legend.get_texts()) for legend in legends}
    if len(legends) < 2 or len(labels) > 1:
        return
    texts = labels.pop()
    handles: Any = legends[0].legend_handles
    n_columns = min(len(texts), len(axes) + 1, _MAX_LEGEND_COLUMNS)
    shared = axes[0].figure.legend(
        handles, [" "] * len(texts), loc="outside upper center", ncols=n_columns, frameon=False
    )
    for text, label in zip(shared.get_texts(), texts, strict=True):
        text.set_text(label)
    for legend in legends:
        legend.remove()


def prepare_axes(
    ax: Axes | None, projection: str | None = None, size: tuple[float, float] = (5.5, 4.2)
) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None, without the top and right borders."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.figure(figsize=size, layout="constrained").add_subplot(projection=projection)
    if ax.name != "3d":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


@contextlib.contextmanager
def save_grid(
    path: str | os.PathLike[str],
    count: int,
    *,
    columns: int = 3,
    size: tuple[float, float] = (4.2, 3.4),
    projection: str | Sequence[str | None] | None = None,
    caption: str = "",
) -> Iterator[list[Axes]]:
    """Yield `count` axes in a grid, and write the figure to `path` on leaving the block.

    `size` is the width and height of one panel, in inches, and `projection` is that of all panels or of each.
    The figure is also written as PDF, beside `path`. No display is needed.
    """
    columns = max(min(columns, count), 1)
    rows, width = -(-count // columns), size[0] * columns
    lines = textwrap.wrap(caption, int(_CAPTION_CHARACTERS_PER_INCH * width))
    height = size[1] * rows + _CAPTION_LINE_INCHES * len(lines)
    figure = Figure(figsize=(width, height), layout="constrained")
    if lines:
        figure.supxlabel("\n".join(escape_label(figure, line) for line in lines), fontsize=9)
    projections = [projection] * count if isinstance(projection, str | None) else projection
    yield [
        prepare_axes(figure.add_subplot(rows, columns, index + 1, projection=each))
        for index, each in enumerate(projections)
    ]
    add_fallback_fonts(figure).savefig(path, dpi=130)
    figure.set_layout_engine("none")  # the panels are in place, and placing them is half of the time
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # many publishers refuse the default, Type 3
        figure.savefig(Path(path).with_suffix(".pdf"), metadata={"CreationDate": None})
