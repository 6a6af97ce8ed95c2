"""One pool's rankings, with what its labels say about them, in figures and in words."""

import os
from collections.abc import Iterable, Sequence
from functools import cached_property

from torch import Tensor

from lightning_dufp.files import PathLike, join
from lightning_dufp.ranking.checks import Verdict
from lightning_dufp.ranking.core import Ranking
from lightning_dufp.ranking.curve import budget_count, summarise
from lightning_dufp.reporting.console import command, counted

_EARLY = 0.1  # The share of the pool that the sentences speak of.


def _listed(items: Iterable[object]) -> str:
    *most, last = map(str, items)
    return f"{', '.join(most)} and {last}" if most else last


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
        """Sentences on what the labels show, and then the estimate."""
        return self.measured() + self.estimate()

    def measured(self) -> list[str]:
        """Sentences on what the labels show; none for a pool with no labels."""
        labelled = counted(self.labelled, "labelled input")
        if not self.faults:
            return [f"The model made no fault on the {labelled}, so the order has no score."] if self.labelled else []
        first = budget_count(_EARLY, self.labelled)
        found, by_chance = float(next(iter(self.curves.values()))[first]), self.faults * first / self.labelled
        scope = "" if self.labelled == len(self.main) else " These figures leave out the unlabelled inputs."
        scores = ", ".join(f"{name} {values['apfd']:.3f}" for name, values in self.figures.items())
        ceiling = next(iter(self.figures.values()))["apfd_ceiling"]
        return [
            f"The model made {counted(self.faults, 'fault')} on the {labelled}, {found:,.0f} of them in the first "
            f"{first:,}. A random order would have about {by_chance:,.0f} there.{scope}",
            f"Average percentage of fault detection, or APFD: {scores}. "
            f"A random order scores 0.5, and a perfect one {ceiling:.3f}.",
        ]

    def estimate(self) -> list[str]:
        """A sentence on the number of faults that validation data leads one to expect, if there was such data."""
        ranking = self.main
        if ranking.fault_probability is None or not len(ranking):
            return []
        total, early = (ranking.table.expected_faults(share) for share in (1.0, _EARLY))
        first = budget_count(_EARLY, len(ranking))
        guess = f"about {counted(total, 'fault')}, {early:,.0f} of them in the first {first:,}"
        if ranking.drifted:
            return [f"Unreliable estimate, because the pool has drifted away from the validation data: {guess}."]
        return [f"Estimate, if the pool is like the validation data: {guess}."]

    def checks(self) -> list[str]:
        """One sentence for the checks that passed, and the details of each other one."""
        checks = self.main.checks
        passed = [name for name, check in checks.items() if check.verdict is Verdict.PASSED]
        lines = [f"The check{'s' if len(passed) > 1 else ''} of the {_listed(passed)} passed."] if passed else []
        return lines + [
            f'The check of the {name} ended as "{check.verdict.value}". {check.detail}'
            for name, check in checks.items()
            if check.verdict is not Verdict.PASSED
        ]

    def summary(
        self,
        folder: PathLike | None,
        seconds: float | None = None,
        files: Sequence[str] = ("ranking.csv",),
    ) -> str:
        """What ``predict`` prints. ``files`` are the names that were written in ``folder``, the ranking's first."""
        ranking = self.main
        if not len(ranking):
            return f"{ranking.ranker} had nothing to rank, because the pool is empty."
        took = "" if seconds is None else f" This added {seconds:,.{2 if seconds < 1 else 1}f} s."
        lines = [
            f"{ranking.ranker} ranked {counted(len(ranking), 'input')}, with the likeliest faults (wrong predictions) "
            f"first.{took}",
            f"The top suspects, by their position in the pool: {_listed(ranking.top(5).tolist())}.",
            *(
                []
                if self.labelled
                else ["The pool has no labels yet, so only labelling can show how good the order is."]
            ),
            *self.findings(),
            *self.checks(),
        ]
        if folder is None or not files:
            return "\n  ".join([*lines, "No file was written. The ranking is in the callback's `ranking`."])
        lines.append(f"The folder {os.fspath(folder)} has {_listed(files)}.")
        # A run's folder stands for its first pool's ranking.
        target = folder if files[0] == "ranking.csv" else join(folder, files[0])
        return "\n  ".join([*lines, f"Next, label the suspects: {command('lightning-dufp', 'label', target)}"])
