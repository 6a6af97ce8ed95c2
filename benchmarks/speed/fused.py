"""``FusedDuFP`` against ``DuFP``, each with its ``fit`` and ``rank``."""

from collections.abc import Iterable, Iterator
from functools import partial

from torch import Tensor

from benchmarks.speed.search import DEVICE, best_seconds
from benchmarks.study.features import Seen, Trained
from benchmarks.study.subject import Subject
from lightning_dufp import DuFP, FusedDuFP


def _run(ranker: type[DuFP | FusedDuFP], train: Seen, pool: Seen) -> object:
    def features(seen: Seen) -> Tensor | list[Tensor]:
        return [layer.to(DEVICE) for layer in seen.layers] if ranker is FusedDuFP else seen.features.to(DEVICE)

    return ranker().fit(features(train), train.labels).rank(features(pool), pool.logits)


def fused(subjects: Iterable[Subject], rounds: int) -> Iterator[str]:
    yield "| Features | Layers' widths | Pool | DuFP | FusedDuFP | Ratio |"
    yield "| --- | --- |" + " ---: |" * 4
    for subject in subjects:
        trained = Trained(subject, 0)
        whole = trained.see(subject.splits["test"], "test")
        widths = ", ".join(str(layer.shape[1]) for layer in whole.layers)
        for pool in (whole.first(subject.config.pool_size), whole):
            runs = [partial(_run, ranker, trained.train, pool) for ranker in (DuFP, FusedDuFP)]
            plain, ours = best_seconds(runs, rounds)
            times = f"{plain:.3f} | {ours:.3f} | {ours / plain:.1f}"
            yield f"| {subject.name} | {widths} | {len(pool.labels):,} | {times} |"
