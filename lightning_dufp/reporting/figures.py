"""The figures of a ranking. Each takes the same time for a pool of any size, and is drawn and compressed once."""

import io
from collections.abc import Callable
from itertools import cycle
from weakref import WeakKeyDictionary

import numpy as np
import torch
from PIL import Image, ImageDraw

from lightning_dufp.reporting.canvas import GREY, INK, PALETTE, SIZE, Canvas, font, span
from lightning_dufp.reporting.results import Results

_COLUMNS, _ROWS = 6, 2
GRID_CELLS = _COLUMNS * _ROWS
_MAX_DOTS = 3000
_CURVE_POINTS = 200
_DRAWN: WeakKeyDictionary[Results, dict[str, Image.Image]] = WeakKeyDictionary()


def png(image: Image.Image) -> bytes:
    """The image as a PNG file. It is kept with the image, which must not change afterwards."""
    file: bytes | None = getattr(image, "_dufp_png", None)
    if file is None:
        buffer = io.BytesIO()
        image.save(buffer, "PNG", compress_level=2)
        file = vars(image)["_dufp_png"] = buffer.getvalue()
    return file


def _once(results: Results, name: str, draw: Callable[[], Image.Image]) -> Image.Image:
    drawn = _DRAWN.setdefault(results, {})
    if name not in drawn:
        drawn[name] = draw()
    return drawn[name]


def scatter(results: Results) -> Image.Image | None:
    """Ambiguity against atypicality. Marks the known faults, or else the top 10 %."""
    ranking, labels = results.main, results.labels
    ambiguity, atypicality = ranking.ambiguity, ranking.atypicality
    if ambiguity is None or atypicality is None:
        return None

    def draw() -> Image.Image:
        order = ranking.order[:: len(ranking) // _MAX_DOTS + 1]
        order = order[ambiguity[order].isfinite() & atypicality[order].isfinite()]
        if labels is not None and results.faults:
            marked, name = (labels[order] >= 0) & (labels[order] != ranking.prediction[order]), "faults"
        else:
            marked, name = torch.arange(len(order)) < len(order) / 10, "top 10 %"
        x, y, shown = ambiguity[order].numpy(), atypicality[order].numpy(), marked.numpy()
        canvas = Canvas("ambiguity (above 0, the rival fits better)", "atypicality", span(x), span(y))
        canvas.dots(x[~shown], y[~shown], GREY, "other inputs")
        canvas.dots(x[shown], y[shown], PALETTE[-1], name)
        return canvas.finish()

    return _once(results, "scatter", draw)


def curves(results: Results, relative: bool) -> Image.Image:
    """Faults found against inputs labelled. ``relative`` divides by the most that could be found, which is TRC."""
    y_label = "faults found, % of possible" if relative else "faults found, %"

    def draw() -> Image.Image:
        size, faults = results.labelled, results.faults
        evenly = np.linspace(1 if relative else 0, size, _CURVE_POINTS).round().astype(int)
        budgets = np.union1d(evenly, [faults])
        best = np.minimum(budgets, faults)
        scale = 100 / (best if relative else faults)
        canvas = Canvas("inputs labelled in the ranker's order, %", y_label, (0, 100), (0, 103))
        x = 100 * budgets / size
        canvas.line(x, scale * budgets * faults / size, GREY, "random order", width=3)
        canvas.line(x, scale * best, INK, "perfect order", width=3)
        for (name, curve), colour in reversed(list(zip(results.curves.items(), cycle(PALETTE)))):
            canvas.line(x, scale * curve.numpy()[budgets], colour, name)
        return canvas.finish()

    return _once(results, y_label, draw)


def grid(images: list[Image.Image], captions: list[tuple[str, str]]) -> Image.Image:
    """The first ``GRID_CELLS`` images, each over its two lines of text."""
    width, height, side = SIZE[0] // _COLUMNS, SIZE[1] // _ROWS, 124
    images, captions = images[:GRID_CELLS], captions[:GRID_CELLS]
    grey = all(image.tobytes() == image.convert("L").convert(image.mode).tobytes() for image in images)
    sheet = Image.new("L" if grey else "RGB", (SIZE[0], height * -(-len(images) // _COLUMNS)), "white")
    draw = ImageDraw.Draw(sheet)
    for number, (image, lines) in enumerate(zip(images, captions, strict=True)):
        x, y = width * (number % _COLUMNS) + 4, height * (number // _COLUMNS) + 4
        scale = side / max(image.size)
        size = (max(1, round(scale * image.width)), max(1, round(scale * image.height)))
        sheet.paste(image.resize(size, Image.Resampling.NEAREST), (x, y))
        for row, line in enumerate(lines):
            draw.text((x, y + side + 4 + 28 * row), _shortened(line, side), "black", font(22))
    return sheet


def _shortened(text: str, width: int) -> str:
    text = " ".join(text.split())[:24]
    while font(22).getlength(text) > width:
        text = text[:-2] + "…"
    return text
