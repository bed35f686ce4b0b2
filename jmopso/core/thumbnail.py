"""The small picture of a front that a notebook shows. It is plain SVG, since matplotlib is slow to import."""

import base64
import html
from collections.abc import Sequence

import numpy as np

_WIDTH, _HEIGHT, _MARGIN = 380, 200, 40  # in pixels
_MAX_POINTS, _MAX_AXES = 300, 8
_MAX_LABEL = 14  # characters
_COLOUR = "#0072B2"


def draw_thumbnail(f: np.ndarray, names: Sequence[str]) -> str:
    """Return an HTML image: a scatter plot of two objectives, or parallel coordinates of more."""
    if not len(f) or len(names) < 2:
        return ""
    f = np.asarray(f, float)[:, :_MAX_AXES]
    low, span = f.min(axis=0), np.ptp(f, axis=0)
    unit = np.where(span > 0, (f - low) / np.where(span > 0, span, 1), 0.5)[:: -(-len(f) // _MAX_POINTS)]
    left, right, top, bottom = _MARGIN, _WIDTH - _MARGIN, 12, _HEIGHT - 28
    heights = bottom - (bottom - top) * unit
    if len(names) == 2:
        marks = [
            f'<circle cx="{left + (right - left) * x:.1f}" cy="{y:.1f}" r="2.5"/>'
            for x, y in zip(unit[:, 0], heights[:, 1], strict=True)
        ]
        axes = f"M{left - 6} {top - 6}V{bottom + 6}H{right + 6}"
        labels = [
            _label(names[0], f"{_WIDTH / 2} {_HEIGHT - 6}"),
            _label(names[1], f"{left - 14} {(top + bottom) / 2}", -90),
        ]
    else:
        places = np.linspace(left, right, f.shape[1])
        lines = (" ".join(f"{x:.0f},{y:.1f}" for x, y in zip(places, row, strict=True)) for row in heights)
        marks = [f'<polyline points="{line}" stroke-opacity="0.35"/>' for line in lines]
        axes = "".join(f"M{x:.0f} {top}V{bottom}" for x in places)
        width = min(_MAX_LABEL, int(places[1] - places[0]) // 6)
        labels = [
            _label(name, f"{x:.0f} {_HEIGHT - 10}", width=width)
            for name, x in zip(names, places, strict=False)
        ]
    svg = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{_HEIGHT}">'
        f'<rect width="100%" height="100%" fill="white"/>'
        f'<g fill="none" stroke="{_COLOUR}">{"".join(marks)}</g>'
        f'<path d="{axes}" fill="none" stroke="black"/>'
        f'<g font-family="sans-serif" font-size="11" text-anchor="middle">{"".join(labels)}</g></svg>'
    )
    return f'<img alt="The front" src="data:image/svg+xml;base64,{base64.b64encode(svg.encode()).decode()}">'


def _label(text: str, place: str, angle: int = 0, width: int = 2 * _MAX_LABEL) -> str:
    text = "".join(filter(str.isprintable, text))
    text = text if len(text) <= width else text[: width - 1] + "…"
    return f'<text transform="translate({place}) rotate({angle})">{html.escape(text)}</text>'
