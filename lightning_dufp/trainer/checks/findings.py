"""What the checks have found so far."""

from enum import Enum

from lightning_dufp.ranking.checks import Check, Verdict

_SEVERITY = list(Verdict)


class Topic(Enum):
    WEIGHTS = "weights"
    DATA = "data"
    ROWS = "rows"
    LOGITS = "logits"


class Findings:
    def __init__(self) -> None:
        self._found: dict[tuple[Topic, Check], bool] = {}  # With whether it is worth a warning.

    def passed(self, topic: Topic, detail: str) -> None:
        self._found[topic, Check(Verdict.PASSED, detail)] = False

    def repaired(self, topic: Topic, detail: str) -> None:
        self._found[topic, Check(Verdict.REPAIRED, detail)] = False

    def unverified(self, topic: Topic, detail: str, warn: bool = True) -> None:
        self._found[topic, Check(Verdict.UNVERIFIED, detail)] = warn

    def update(self, other: "Findings") -> None:
        self._found |= other._found

    def warnings(self) -> list[str]:
        return [check.detail for (_, check), warn in self._found.items() if warn]

    def outcome(self) -> dict[str, Check]:
        """For each topic the worst verdict, with all that led to it."""
        outcome = {}
        for topic in Topic:
            if checks := [check for about, check in self._found if about is topic]:
                worst = max((check.verdict for check in checks), key=_SEVERITY.index)
                outcome[topic.value] = Check(worst, " ".join(x.detail for x in checks if x.verdict is worst))
        return outcome

    def to_json(self) -> list[dict[str, object]]:
        return [{"topic": topic.value, "warn": warn, **check.to_json()} for (topic, check), warn in self._found.items()]

    @classmethod
    def from_json(cls, stored: list[dict[str, str]]) -> "Findings":
        findings = cls()
        findings._found = {(Topic(entry["topic"]), Check.from_json(entry)): bool(entry["warn"]) for entry in stored}
        return findings
