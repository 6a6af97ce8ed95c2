"""The figures of a ranking. Each takes the same time for a pool of any size."""

from itertools import cycle

import numpy as np
import torch
from PIL import Image, ImageDraw

from lightning_dufp.reporting.canvas import GREY, INK, PALETTE, Canvas, font, span
from lightning_dufp.reporting.results import Results

_MAX_DOTS = 3000
_CURVE_POINTS = 400


def scatter(results: Results) -> Image.Image | None:
    """Ambiguity against atypicality. Marks the known faults, or else the top 10 %."""
    ranking, labels = results.main, results.labels
    if ranking.ambiguity is None or ranking.atypicality is None:
        return None
    order = ranking.order[:: len(ranking) // _MAX_DOTS + 1]
    order = order[ranking.ambiguity[order].isfinite()]
    if labels is not None and results.faults:
        marked, name = (labels[order] >= 0) & (labels[order] != ranking.prediction[order]), "faults"
    else:
        marked, name = torch.arange(len(order)) < len(order) / 10, "top 10 %"
    x, y, shown = ranking.ambiguity[order].numpy(), ranking.atypicality[order].numpy(), marked.numpy()
    canvas = Canvas("ambiguity (above 0, the rival fits better)", "atypicality", span(x), span(y))
    canvas.dots(x[~shown], y[~shown], GREY, "other inputs")
    canvas.dots(x[shown], y[shown], PALETTE[-1], name)
    return canvas.finish()


def curves(results: Results, relative: bool) -> Image.Image:
    """Faults found against inputs labelled. ``relative`` divides by the most that could be found, which is TRC."""
    size, faults = results.labelled, results.faults
    budgets = np.unique(np.linspace(1 if relative else 0, size, _CURVE_POINTS).round().astype(int))
    best = np.minimum(budgets, faults)
    scale = 100 / (best if relative else faults)
    canvas = Canvas("inputs labelled, %", "TRC, %" if relative else "faults found, %", (0, 100), (0, 102))
    x = 100 * budgets / size
    canvas.line(x, scale * best, INK, "ceiling", width=1)
    canvas.line(x, scale * budgets * faults / size, GREY, "random", width=2)
    for (name, curve), colour in reversed(list(zip(results.curves.items(), cycle(PALETTE)))):
        canvas.line(x, scale * curve.numpy()[budgets], colour, name)
    return canvas.finish()


def grid(images: list[Image.Image], captions: list[tuple[str, str]], columns: int = 8) -> Image.Image:
    cell, side = (108, 136), 96
    sheet = Image.new("RGB", (cell[0] * columns, cell[1] * -(-len(images) // columns)), "white")
    draw = ImageDraw.Draw(sheet)
    for number, (image, lines) in enumerate(zip(images, captions, strict=True)):
        x, y = cell[0] * (number % columns) + 6, cell[1] * (number // columns) + 4
        scale = side / max(image.size)
        sheet.paste(image.resize([max(1, round(scale * n)) for n in image.size], Image.Resampling.NEAREST), (x, y))
        for row, line in enumerate(lines):
            draw.text((x, y + side + 2 + 15 * row), line[:16], INK, font(12))
    return sheet
