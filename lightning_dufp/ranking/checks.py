"""What the callback could show about a ranking's weights, data, rows and logits."""

from dataclasses import dataclass
from enum import Enum


class Verdict(str, Enum):
    PASSED = "passed"
    REPAIRED = "repaired"  # Something was amiss, and the right answer could be had.
    UNVERIFIED = "unverified"  # It could be neither shown nor ruled out.


@dataclass(frozen=True)
class Check:
    """The outcome of one check. ``detail`` says, in whole sentences, what was seen."""

    verdict: Verdict
    detail: str

    def to_json(self) -> dict[str, str]:
        return {"verdict": self.verdict.value, "detail": self.detail}

    @classmethod
    def from_json(cls, stored: dict[str, str]) -> "Check":
        return cls(Verdict(stored["verdict"]), stored["detail"])
