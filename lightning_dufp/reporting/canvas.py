"""A small chart canvas. Pillow draws in milliseconds, where importing matplotlib would outlast most searches."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Colour = tuple[int, int, int]

PALETTE: list[Colour] = [(0, 114, 178), (230, 159, 0), (0, 158, 115), (204, 121, 167), (86, 180, 233), (213, 94, 0)]
GREY, INK, GRID = (170, 176, 184), (40, 44, 52), (232, 234, 238)
_SIZE, _BOX = (800, 580), (96, 24, 776, 500)


@cache
def font(size: int) -> Any:
    return ImageFont.load_default(size)


def _ticks(low: float, high: float) -> list[float]:
    rough = (high - low) / 6
    step = min(
        m * 10.0 ** math.floor(math.log10(rough))
        for m in (1, 2, 5, 10)
        if m * 10.0 ** math.floor(math.log10(rough)) >= rough
    )
    return [step * i for i in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]


def span(values: np.ndarray) -> tuple[float, float]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    margin = 0.03 * (high - low) if high - low > 1e-6 else 1.0
    return low - margin, high + margin


class Canvas:
    def __init__(self, x_label: str, y_label: str, x_span: tuple[float, float], y_span: tuple[float, float]) -> None:
        self.image = Image.new("RGB", _SIZE, "white")
        self._draw = draw = ImageDraw.Draw(self.image)
        self._x_span, self._y_span = x_span, y_span
        self._legend: list[tuple[str, Colour]] = []
        left, top, right, bottom = _BOX
        for tick in _ticks(*x_span):
            x = self._pixels([tick], [0])[0][0]
            draw.line([x, top, x, bottom], GRID)
            draw.text((x, bottom + 8), f"{tick:g}", INK, font(18), "mt")
        for tick in _ticks(*y_span):
            y = self._pixels([0], [tick])[0][1]
            draw.line([left, y, right, y], GRID)
            draw.text((left - 8, y), f"{tick:g}", INK, font(18), "rm")
        draw.rectangle(_BOX, outline=GREY)
        draw.text(((left + right) / 2, bottom + 42), x_label, INK, font(20), "mt")
        side = Image.new("RGB", (bottom - top, 30), "white")
        ImageDraw.Draw(side).text((side.width / 2, 15), y_label, INK, font(20), "mm")
        self.image.paste(side.rotate(90, expand=True), (4, top))

    def _pixels(self, x: Sequence[float] | np.ndarray, y: Sequence[float] | np.ndarray) -> list[tuple[float, float]]:
        left, top, right, bottom = _BOX
        across, up = np.interp(x, self._x_span, (left, right)), np.interp(y, self._y_span, (bottom, top))
        return list(map(tuple, np.column_stack([across, up]).tolist()))

    def line(self, x: np.ndarray, y: np.ndarray, colour: Colour, name: str, width: int = 3) -> None:
        self._draw.line(self._pixels(x, y), colour, width, "curve")
        self._legend.append((name, colour))

    def dots(self, x: np.ndarray, y: np.ndarray, colour: Colour, name: str) -> None:
        for across, up in self._pixels(x, y):
            self._draw.ellipse([across - 2, up - 2, across + 2, up + 2], colour)
        self._legend.append((name, colour))

    def finish(self) -> Image.Image:
        """Add the legend, at the lower right."""
        right, bottom = _BOX[2:]
        left = right - 52 - max(font(18).getlength(name) for name, _ in self._legend)
        top = bottom - 20 - 26 * len(self._legend)
        self._draw.rectangle([left, top, right - 10, bottom - 10], "white", GRID)
        for row, (name, colour) in enumerate(self._legend):
            y = top + 18 + 26 * row
            self._draw.rectangle([left + 10, y - 6, left + 22, y + 6], colour)
            self._draw.text((left + 32, y), name, INK, font(18), "lm")
        return self.image
