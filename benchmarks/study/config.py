"""A subject's config file."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

SUBJECTS = Path(__file__).parents[2] / "configs" / "subjects"
CONDITIONS = ("clean", "corrupted", "adversarial")


@dataclass(frozen=True)
class SubjectConfig:
    """One data set with one model. ``docs/study.md`` describes the keys."""

    name: str
    data: dict[str, Any]
    model: dict[str, Any]
    validation_size: int
    pool_size: int
    training: dict[str, Any] | None = None
    retrain_each_repeat: bool = False
    attack: dict[str, Any] = field(default_factory=dict)
    conditions: Sequence[str] = CONDITIONS

    @classmethod
    def read(cls, path: Path) -> "SubjectConfig":
        try:
            return cls(name=path.stem, **yaml.safe_load(path.read_text(encoding="utf-8")))
        except (TypeError, OSError, yaml.YAMLError) as error:
            raise SystemExit(f"{path} is not a subject file: {error}. See configs/subjects/ for examples.") from None

    @property
    def cache_name(self) -> str:
        """Changes with the settings, so that an edited subject never meets stale results."""
        return f"{self.name}-{hashlib.sha256(repr(self).encode()).hexdigest()[:8]}"
