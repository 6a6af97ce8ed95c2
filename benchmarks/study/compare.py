"""Compare the rankers on the wide study's pools: ``python -m benchmarks.study.compare --data FOLDER``."""

import argparse
import logging
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.machine import describe_machine
from benchmarks.study import pool_tables
from benchmarks.study.pools import Features, Pool, Rows, add_arguments
from lightning_dufp import DuFPWarning, Ranking
from lightning_dufp.rankers import DATIS, NNS, DeepGini, DuFP, FusedDuFP, Ranker

Record = dict[str, Any]
_TIMINGS = 3


class Entry(NamedTuple):
    make: Callable[[], Ranker]
    calibrated: bool = True
    layers: int | None = None


ENTRIES = {
    "DeepGini": Entry(DeepGini),
    "DuFP": Entry(DuFP),
    "FusedDuFP": Entry(FusedDuFP),
    "FusedDuFP, no validation data": Entry(FusedDuFP, calibrated=False),
    "FusedDuFP, one layer": Entry(FusedDuFP, layers=1),
    "FusedDuFP, one layer and no validation data": Entry(FusedDuFP, calibrated=False, layers=1),
}


def rankings(entry: Entry, train: Rows, pools: list[Pool]) -> Iterator[Ranking]:
    ranker = entry.make().fit(train.layers[: entry.layers], train.labels)
    for pool in pools:
        if entry.calibrated and not pool.is_twin:  # A twin follows its pool, and shares its validation data.
            ranker.calibrate(pool.validation.layers[: entry.layers], pool.validation.logits, pool.validation.labels)
        yield ranker.rank(pool.rows.layers[: entry.layers], pool.rows.logits)


def results(subject: Features, pools: list[Pool]) -> Iterator[Record]:
    for name, entry in ENTRIES.items():
        for pool, ranking in zip(pools, rankings(entry, subject.train, pools), strict=True):
            figures = ranking.evaluate(pool.rows.labels)
            yield {
                **{"ranker": name, "subject": subject.name, "pool": pool.name + ", twin" * pool.is_twin},
                **{"kind": pool.kind, "shift": pool.shift, "inputs": len(pool.rows), "faults": figures["faults"]},
                **{"apfd": 100 * figures["apfd"], "ceiling": 100 * figures["apfd_ceiling"], "drifted": ranking.drifted},
                "expected": None if ranking.fault_probability is None else ranking.expected_faults(),
            }


def seconds(ranker: Ranker, train: Rows, pool: Rows) -> float:
    start = time.process_time()
    ranker.fit(train.layers, train.labels).rank(pool.layers, pool.logits)
    return time.process_time() - start


def description(subject: Features, pool: Pool) -> Record:
    """The subject's sizes, and each ranker's time on ``pool``."""
    train, counts = subject.train, subject.train.labels.bincount()
    return {
        "Subject": subject.name,
        "Classes": len(counts),
        "Largest class, %": round(100 * int(counts.max()) / len(train)),
        "Bank": len(train),
        "Validation": len(subject.validation),
        "Layers' widths": ", ".join(str(layer.shape[1]) for layer in train.layers),
        "Pool": len(pool.rows),
        **{
            f"{kind.__name__}, ms": round(1000 * min(seconds(kind(), train, pool.rows) for _ in range(_TIMINGS)))
            for kind in (DuFP, FusedDuFP, DATIS, NNS)
        },
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--split", choices=("test", "validation"), default="test", help="design on validation")
    parser.add_argument("--out", type=Path, default=Path("docs/study/pools.md"))
    args = parser.parse_args(argv)

    records, subjects = [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DuFPWarning)  # Drift and too few faults are findings here.
        for path in args.subjects:
            subject = Features(path, args.cache, args.data)
            pools = subject.pools(args.split)
            records += results(subject, pools)
            subjects.append(description(subject, pools[0]))
            print(subject.name, flush=True)
    heading = (
        f"Written by `python -m benchmarks.study.compare`: {args.split} pools, one seed, on {describe_machine()}. "
        "[The study](../study.md) explains the set-up and the findings."
    )
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(pool_tables.page(pd.DataFrame(records), pd.DataFrame(subjects), heading), encoding="utf-8")
    print(f"Wrote {args.out}")


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    main()
