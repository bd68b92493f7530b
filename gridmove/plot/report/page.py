"""Sections as one HTML page, which needs no other file, no script and no network."""

import base64
import io
import re
from collections.abc import Iterator, Sequence
from html import escape
from itertools import groupby
from numbers import Integral, Real
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave

from gridmove._core.forks import shared_map
from gridmove.errors import InputError, ParameterError
from gridmove.plot.report.sections import Block, Caution, Folded, Picture, ReportTable, Section

# What a fit that is sound otherwise may be unable to give. The page says so in its place.
REFUSALS = (InputError, ParameterError, MemoryError)
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NUMERIC = re.compile(r"(?:[-−+\d.,%e ]|to|held|undetermined)*")
_DPI = 130
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff; max-width: 64rem;
  margin: 2rem auto; padding: 0 1.2rem; overflow-wrap: break-word }
h1 { font-size: 1.8rem; line-height: 1.2 }
h2 { margin-top: 2.4rem; border-bottom: 2px solid #0072B2; break-after: avoid }
p, nav { max-width: 50rem }
nav a { color: #005a8c; margin-right: 1rem; display: inline-block }
.caution { border-left: 5px solid #D55E00; background: #fdf1e7; padding: .6rem .9rem }
.pictures { display: grid; grid-template-columns: 1fr 1fr; gap: 1.6rem 2.4rem; margin: 1.4rem 0 }
figure { margin: 0; break-inside: avoid; min-width: 0 }
figure.wide { grid-column: 1 / -1 }
img { display: block; max-width: 100%; margin: 0 auto }
figcaption, caption { font-size: .88rem; color: #4a4a4a; text-align: left; margin-top: .4rem }
.rows { overflow-x: auto; margin: 1.2rem 0 }
table { border-collapse: collapse; font-size: .92rem; caption-side: bottom; min-width: 60% }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #ddd; text-align: left;
  vertical-align: top }
th { border-bottom: 2px solid #999; vertical-align: bottom }
.number { text-align: right; font-variant-numeric: tabular-nums }
td.number { white-space: nowrap }
details { margin: .8rem 0 }
summary { cursor: pointer; color: #005a8c }
@media (max-width: 40rem) { .pictures { grid-template-columns: 1fr } }
@media print { nav { display: none } details::details-content { content-visibility: visible } }
"""


def page(title: str, sections: Sequence[Section]) -> str:
    """Return the page. Every text goes through `escape` here, and nowhere else."""
    links = [f'<a href="#s{k}">{escape(part.title)}</a>' for k, part in enumerate(sections)]
    # The user's own style may be dark, or need LaTeX. Placing a title by hand is quicker.
    with matplotlib.style.context(["default", {"axes.titley": 1.0}]):
        pictures = [x for part in sections for x in _pictures(part.blocks)]
        drawn = iter(shared_map(_picture, pictures))
    parts = [
        f'<h2 id="s{k}">{escape(part.title)}</h2>\n{_blocks(part.blocks, drawn)}'
        for k, part in enumerate(sections)
    ]
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>\n<nav>{' '.join(links)}</nav>",
        *parts,
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def rounded(x: object) -> str:
    """Return a value as a table shows it. What is missing is empty."""
    if x is None or x is pd.NaT or x is pd.NA:
        return ""
    if isinstance(x, bool | np.bool_):
        return "yes" if x else "no"
    if isinstance(x, Integral):
        return f"{x:,}"
    if isinstance(x, Real):
        return "" if x != x else f"{x:,.0f}" if 99.95 <= abs(float(x)) < 1e9 else f"{x:.3g}"
    return f"{x:%Y-%m-%d}" if isinstance(x, pd.Timestamp) else str(x)


def _pictures(blocks: Sequence[Block]) -> Iterator[Picture]:
    for block in blocks:
        if isinstance(block, Picture):
            yield block
        elif isinstance(block, Folded):
            yield from _pictures(block.blocks)


def _blocks(blocks: Sequence[Block], drawn: Iterator[str]) -> str:
    """Return blocks as HTML. `drawn` gives that of each picture in turn."""
    parts = []
    for pictures, run in groupby(blocks, lambda block: isinstance(block, Picture)):
        text = "\n".join(_block(block, drawn) for block in run)
        parts.append(f'<div class="pictures">\n{text}\n</div>' if pictures else text)
    return "\n".join(parts)


def _block(block: Block, drawn: Iterator[str]) -> str:
    match block:
        case Picture():
            return next(drawn)
        case ReportTable():
            return _table(block)
        case Caution(text):
            return f'<p class="caution">{escape(text)}</p>'
        case Folded(title, blocks):
            summary = f"<summary>{escape(title)}</summary>"
            return f"<details>\n{summary}\n{_blocks(blocks, drawn)}\n</details>"
    return f"<p>{escape(block)}</p>"


def _picture(picture: Picture) -> str:
    width, height, caption = 9.6 if picture.wide else 4.4, 3.0, escape(picture.caption)
    ax = Figure((width, height), _DPI).add_axes((0, 0, 1, 1))
    try:
        picture.draw(ax=ax)
    except REFUSALS as error:
        return _block(Caution(f"A picture could not be drawn. {error}"), iter(()))
    if (aspect := ax.get_aspect()) != "auto":  # a map, which keeps its shape
        height = min(width * aspect * ax.get_data_ratio(), 5.0)
    elif ax.yaxis_inverted():  # a row for each name
        height = max(0.17 * len(ax.get_yticks()), height)
    data = base64.b64encode(_png(ax, width, height)).decode()
    image = f'<img src="data:image/png;base64,{data}" alt="{escape(ax.get_title()) or caption}">'
    kind = ' class="wide"' * picture.wide
    return f"<figure{kind}>{image}\n<figcaption>{caption}</figcaption></figure>"


def _png(ax: Axes, width: float, height: float) -> bytes:
    """Draw once with wide margins and trim them, which takes half the time of any layout."""
    figure: Any = ax.figure
    for margin in (2.4, 8.0):  # inches
        size = np.array([width, height]) + 2 * margin
        figure.set_size_inches(size)
        ax.set_position((*margin / size, *(width, height) / size))
        (canvas := FigureCanvasAgg(figure)).draw()
        pixels = np.asarray(canvas.buffer_rgba())
        ink = pixels.view(np.uint32)[..., 0] != 0xFFFFFFFF
        rows, columns = np.flatnonzero(ink.any(axis=1)), np.flatnonzero(ink.any(axis=0))
        if min(rows[0], columns[0], len(ink) - rows[-1], ink.shape[1] - columns[-1]) > 20:
            break
    file = io.BytesIO()
    trimmed = pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    imsave(file, trimmed.copy(), pil_kwargs={"compress_level": 3})
    return file.getvalue()


def _table(table: ReportTable) -> str:
    columns = [[rounded(x) for x in column] for _, column in table.frame.items()]
    kinds = [' class="number"' * all(map(_NUMERIC.fullmatch, column)) for column in columns]

    def row(tag: str, cells: Sequence[object]) -> str:
        pairs = zip(kinds, cells, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{escape(str(x))}</{tag}>' for kind, x in pairs)}</tr>"

    lines = [
        '<div class="rows"><table>',
        f"<caption>{escape(table.caption)}</caption>" * bool(table.caption),
        f"<thead>{row('th', list(table.frame))}</thead>",
        *(row("td", cells) for cells in zip(*columns, strict=True)),
        "</table></div>",
    ]
    return "\n".join(lines)
