"""Digits that are drawn on the spot, so that the demo needs no download."""

import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.utils.data import TensorDataset

_SIDE = 28


def _printed() -> Tensor:
    """The ten digits in thin, plain and bold type, as (3, 10, 1, 28, 28) in [0, 1]."""
    font, glyphs = ImageFont.load_default(96), []
    for stroke in (0, 2, 4):
        for digit in "0123456789":
            image = Image.new("L", (4 * _SIDE, 4 * _SIDE))
            ImageDraw.Draw(image).text((2 * _SIDE, 2 * _SIDE), digit, 255, font, "mm", stroke_width=stroke)
            glyphs.append(torch.tensor(list(image.reduce(4).tobytes())))
    return torch.stack(glyphs).view(3, 10, 1, _SIDE, _SIDE) / 255


def make_digits(count: int, seed: int, worn: float = 0.0) -> TensorDataset:
    """Return ``count`` images of shape (1, 28, 28) with their labels. Each is turned, slanted and bent at random.

    A share ``worn`` of them is also scratched and grainy, as a model might first meet them after its training.
    """
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(count, *shape, generator=generator)

    def smooth(channels: int, knots: int) -> Tensor:
        return F.interpolate(normal(channels, knots, knots), _SIDE, mode="bicubic", align_corners=True)

    labels, weights = (torch.randint(high, (count,), generator=generator) for high in (10, 3))
    spread = torch.tensor([[0.12, 0.22, 0.08], [0.12, 0.07, 0.07]])
    grid = F.affine_grid(torch.eye(2, 3) + spread * normal(2, 3), [count, 1, _SIDE, _SIDE], align_corners=False)
    grid = grid + 0.075 * smooth(2, 5).permute(0, 2, 3, 1)
    images = F.grid_sample(_printed()[weights, labels], grid, align_corners=False)

    angle, offset = 3 * normal(1, 1, 1), 0.35 * normal(1, 1, 1)
    scratch = (
        1 - 14 * (grid[:, None, ..., 0] * angle.cos() + grid[:, None, ..., 1] * angle.sin() - offset).abs()
    ).relu()
    damaged = images.maximum(0.9 * scratch) + 0.12 * normal(1, _SIDE, _SIDE)
    is_worn = torch.rand(count, 1, 1, 1, generator=generator) < worn
    return TensorDataset(torch.where(is_worn, damaged, images).clamp(0, 1), labels)
