"""One pool's rankings, with what its labels say about them."""

from functools import cached_property
from pathlib import Path

from torch import Tensor

from lightning_dufp.metrics.functional import summarise
from lightning_dufp.ranking.core import Ranking


class Results:
    """``rankings`` is by ranker, the main one first. ``labels`` is in pool order, with -1 for unknown."""

    def __init__(self, rankings: dict[str, Ranking], labels: Tensor | None) -> None:
        self.rankings, self.labels = rankings, labels
        self.main = next(iter(rankings.values()))

    @cached_property
    def curves(self) -> dict[str, Tensor]:
        """Faults found along each ranking of the labelled inputs; empty if there is no label."""
        curves = {} if self.labels is None else {name: r._curve(self.labels) for name, r in self.rankings.items()}
        return {name: curve for name, curve in curves.items() if len(curve) > 1}

    @property
    def labelled(self) -> int:
        return next((len(curve) - 1 for curve in self.curves.values()), 0)

    @property
    def faults(self) -> int:
        return next((round(float(curve[-1])) for curve in self.curves.values()), 0)

    @cached_property
    def figures(self) -> dict[str, dict[str, float]]:
        """APFD and TRC by ranker; empty if there is no fault."""
        return {name: summarise(curve) for name, curve in self.curves.items()} if self.faults else {}

    def findings(self) -> list[str]:
        ranking, lines = self.main, []
        if self.figures:
            scope = "" if self.labelled == len(ranking) else f" on the {self.labelled:,} labelled inputs alone"
            apfds = ", ".join(f"{name} {values['apfd']:.3f}" for name, values in self.figures.items())
            ceiling = next(iter(self.figures.values()))["apfd_ceiling"]
            lines.append(f"APFD{scope}: {apfds} (ceiling {ceiling:.3f}; {self.faults:,} faults).")
        elif self.labelled:
            lines.append(f"No fault among the {self.labelled:,} labelled inputs, so no APFD.")
        return lines + self.estimate()

    def estimate(self) -> list[str]:
        ranking = self.main
        if ranking.fault_probability is None:
            return []
        trust = " The pool has drifted from the validation data: do not trust this." if ranking.drifted else ""
        total, early = ranking.expected_faults(), ranking.expected_faults(0.1)
        return [f"Estimate: about {total:,.0f} faults, {early:,.0f} of them in the top 10 %.{trust}"]

    def summary(self, path: Path | None) -> str:
        lines = [f"{self.main.ranker} ranked {len(self.main):,} inputs. Label first: {self.main.top(5).tolist()}"]
        return "\n  ".join([*lines, *self.findings(), *([f"Ranking: {path}"] if path else [])])
