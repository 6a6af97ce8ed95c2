"""The mean and spread of a model's inputs. They show whether two sets of inputs were scaled alike."""

import math
from dataclasses import dataclass

from torch import Tensor

_SAMPLED = 1 << 16
_FAR_RATIO = 1.7  # Inputs in [-1, 1] spread twice as wide as the same in [0, 1].


@dataclass(frozen=True)
class Moments:
    """``module`` is the one that was given the inputs. Tokens have no scale, so they count for nothing."""

    module: str | None = None
    count: int = 0
    total: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, inputs: Tensor | None, module: str | None = None) -> "Moments":
        if inputs is None or not inputs.is_floating_point():
            return cls()
        values = inputs.flatten()[:: inputs.numel() // _SAMPLED | 1].cpu().double()
        values = values[values.isfinite()]
        return cls(module, len(values), float(values.sum()), float(values.square().sum()))

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count) or self.module != other.module:
            return self if self.count else other
        return Moments(self.module, self.count + other.count, self.total + other.total, self.squares + other.squares)

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def spread(self) -> float:
        return math.sqrt(max(self.squares / self.count - self.mean**2, 1e-24))

    def distance(self, other: "Moments") -> float:
        """Above 1, the two were scaled differently. It is 0 where they cannot be compared."""
        if not (self.count and other.count) or self.module != other.module:
            return 0.0
        shift = abs(self.mean - other.mean) / math.sqrt(self.spread * other.spread)
        return max(shift, abs(math.log(self.spread / other.spread)) / math.log(_FAR_RATIO))

    def is_far_from(self, other: "Moments") -> bool:
        return self.distance(other) > 1

    def __str__(self) -> str:
        return f"a mean of {self.mean:.3g} and a spread of {self.spread:.3g}"
