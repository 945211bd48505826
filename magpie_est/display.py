"""The pieces of HTML with which scans, models and reports show themselves in a notebook.

Every text is escaped here, so a file's name or a sentence can never become markup.
"""

import base64
import io
from collections.abc import Iterable, Mapping
from html import escape

import numpy as np

from .arrays import HostArray

SIDE = 192  # pixels on the screen, of a picture's longer side
MOST_PIXELS = 2 * SIDE  # that are stored along it, which keeps a saved notebook small


def table(rows: Iterable[tuple[str, str]]) -> str:
    """A label and a text in each row."""
    cell = 'style="text-align:left;vertical-align:top;padding:2px 8px"'
    lines = [
        f"<tr><th {cell}>{escape(label)}</th><td {cell}>{escape(text)}</td></tr>"
        for label, text in rows
    ]
    return f"<table>{''.join(lines)}</table>"


def heading(text: str, colour: str = "inherit") -> str:
    return f'<p style="font-weight:bold;color:{escape(colour)}">{escape(text)}</p>'


def thinned(image: HostArray) -> HostArray:
    """Evenly spaced pixels of an image that has more than can be shown."""
    stride = -(-max(image.shape) // MOST_PIXELS)
    return image[::stride, ::stride]


def _png(values: HostArray) -> str:
    """In grey, and transparent where the values are NaN."""
    from matplotlib.image import imsave

    values = thinned(values)
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [0.5, 99.5]) if finite.size else (0, 1)
    if high - low <= 1e-4 * abs(high):  # or a uniform picture would show its rounding
        low, high = min(low, 0), 2 * abs(high) or 1
    file = io.BytesIO()
    imsave(file, np.ma.masked_invalid(values), vmin=low, vmax=high, cmap="gray", format="png")
    return base64.b64encode(file.getvalue()).decode()


def pictures(captioned: Mapping[str, HostArray]) -> str:
    """Small pictures of real arrays, side by side."""
    figures = []
    for caption, values in captioned.items():
        height, width = (max(1, round(SIDE * n / max(values.shape))) for n in values.shape)
        figures.append(
            f'<figure style="display:inline-block;margin:4px;text-align:center">'
            f'<img src="data:image/png;base64,{_png(values)}" alt="{escape(caption)}" '
            f'width="{width}" height="{height}" style="image-rendering:pixelated">'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )
    return f"<div>{''.join(figures)}</div>"


def by(shape: Iterable[int]) -> str:
    return " \N{MULTIPLICATION SIGN} ".join(map(str, shape))
