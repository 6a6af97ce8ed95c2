"""A small chart canvas. Pillow draws in milliseconds, where importing matplotlib would outlast most searches.

TensorBoard and the report show a figure at about half its size, so the type is large and the lines are thick. A figure
has one byte for each pixel, which makes its file several times quicker to write.
"""

import math
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

SIZE = (800, 420)
# A pixel's value is its grey, so that letters have smooth edges. The darkest few values stand for colours.
_COLOURS = [(0, 114, 178), (230, 159, 0), (0, 158, 115), (204, 121, 167), (86, 180, 233), (213, 94, 0)]
PALETTE = list(range(len(_COLOURS)))
INK, GREY, GRID, WHITE = 32, 170, 228, 255
_BOX = (104, 16, 772, 342)
_DOT = [(down, across) for down in range(-2, 3) for across in range(-2, 3) if abs(down * across) < 4]


@cache
def font(size: int = 24) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)


def _ticks(low: float, high: float) -> list[float]:
    rough = (high - low) / 6
    power = 10.0 ** math.floor(math.log10(rough))
    step = min(multiple * power for multiple in (1, 2, 5, 10) if multiple * power >= rough)
    return [step * i for i in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]


def span(values: np.ndarray) -> tuple[float, float]:
    """The range of an axis. It leaves out a few far outliers, whose dots then lie on the edge."""
    low, high = np.percentile(values, (0.5, 99.5)).tolist() if len(values) else (0.0, 1.0)
    margin = 0.08 * (high - low) if high - low > 1e-6 else 1.0
    return low - margin, high + margin


class Canvas:
    def __init__(self, x_label: str, y_label: str, x_span: tuple[float, float], y_span: tuple[float, float]) -> None:
        self._image = Image.new("L", SIZE, WHITE)
        self._draw = draw = ImageDraw.Draw(self._image)
        self._x_span, self._y_span = x_span, y_span
        self._legend: list[tuple[str, int]] = []
        left, top, right, bottom = _BOX
        for tick in _ticks(*x_span):
            x = float(np.interp(tick, x_span, (left, right)))
            draw.line([x, top, x, bottom], GRID, 2)
            draw.text((x, bottom + 10), f"{tick:g}", INK, font(), "mt")
        for tick in _ticks(*y_span):
            y = float(np.interp(tick, y_span, (bottom, top)))
            draw.line([left, y, right, y], GRID, 2)
            draw.text((left - 8, y), f"{tick:g}", INK, font(), "rm")
        draw.rectangle(_BOX, outline=GREY, width=2)
        draw.text(((left + right) / 2, bottom + 44), x_label, INK, font(), "mt")
        side = Image.new("L", (bottom - top, 32), WHITE)
        ImageDraw.Draw(side).text((side.width / 2, 16), y_label, INK, font(), "mm")
        self._image.paste(side.rotate(90, expand=True), (0, top))

    def _pixels(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        left, top, right, bottom = _BOX
        across, up = np.interp(x, self._x_span, (left, right)), np.interp(y, self._y_span, (bottom, top))
        return np.column_stack([across, up]).round().astype(int)

    def line(self, x: np.ndarray, y: np.ndarray, colour: int, name: str, width: int = 5) -> None:
        self._draw.line(self._pixels(x, y).ravel().tolist(), colour, width)
        self._legend.insert(0, (name, colour))

    def dots(self, x: np.ndarray, y: np.ndarray, colour: int, name: str) -> None:
        mask, centres = np.zeros(SIZE[::-1], bool), self._pixels(x, y)
        for down, across in _DOT:
            mask[centres[:, 1] + down, centres[:, 0] + across] = True
        self._image.paste(colour, mask=Image.fromarray(mask))
        self._legend.insert(0, (name, colour))

    def finish(self) -> Image.Image:
        """Add the legend at the lower right, with what was drawn last at its top."""
        right, bottom = _BOX[2:]
        step = min(30, (bottom - _BOX[1] - 32) // len(self._legend))
        left = right - 58 - max(font().getlength(name) for name, _ in self._legend)
        top = bottom - 20 - step * len(self._legend)
        self._draw.rectangle([left, top, right - 10, bottom - 10], WHITE, GRID, 2)
        for row, (name, colour) in enumerate(self._legend):
            y = top + 5 + step * (row + 0.5)
            self._draw.rectangle([left + 10, y - 8, left + 26, y + 8], colour)
            self._draw.text((left + 36, y), name, INK, font(), "lm")
        return with_palette(self._image)


def with_palette(image: Image.Image) -> Image.Image:
    """Turn an image of greys and ``PALETTE`` values into one that shows them."""
    greys = [(value, value, value) for value in range(len(_COLOURS), 256)]
    image.putpalette([part for colour in (*_COLOURS, *greys) for part in colour])
    return image
