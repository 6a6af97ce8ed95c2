"""Rerun the paper's study, and write its tables and figures. An interrupted run resumes from the cache."""

import argparse
import logging
import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from benchmarks.machine import describe_machine
from benchmarks.study import plots, tables
from benchmarks.study.config import SUBJECTS, SubjectConfig
from benchmarks.study.measure import measure
from benchmarks.study.methods import METHODS
from benchmarks.study.subject import Subject
from lightning_dufp import DuFPWarning


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [SUBJECTS / f"{name}.yaml" for name in ("fashion", "mnist", "banking77")]
    parser.add_argument("subjects", nargs="*", type=Path, default=usual, help="subject files")
    parser.add_argument(
        "--data", nargs="+", type=Path, default=[], help="folders that hold fashion-mnist/ and banking77/"
    )
    parser.add_argument("--cache", type=Path, default=Path("runs/cache"), help="for models, features and results")
    parser.add_argument("--out", type=Path, default=Path("docs/study"))
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--split", choices=("test", "validation"), default="test", help="design on validation")
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, default=list(METHODS), metavar="NAME", help="default: all"
    )
    args = parser.parse_args(argv)

    records, methods = [], list(dict.fromkeys(["DuFP", *args.methods]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DuFPWarning)  # Drift and too few faults are findings here, not faults.
        for path in args.subjects:
            records += measure(
                Subject(SubjectConfig.read(path), args.data, args.cache), args.split, args.repeats, methods
            )
    frame = pd.DataFrame(records)
    frame["subsampled"] = [METHODS[name].subsample is not None if name in METHODS else False for name in frame.method]
    by_table = dict(iter(frame.reindex(columns=frame.columns.union(["dufp_on_subsample"])).groupby("table")))

    args.out.mkdir(parents=True, exist_ok=True)
    heading = (
        f"Written by `python -m benchmarks.study`: {args.split} splits, means of {args.repeats} repeats, on "
        f"{describe_machine()}. [The study](../study.md) explains the set-up and the findings."
    )
    (args.out / "results.md").write_text(tables.page(by_table, heading), encoding="utf-8")
    plots.trc_curves(by_table["ranking"], by_table["selection"], args.out / "trc.png")
    plots.ablations(by_table["ranking"], args.out / "ablations.png")
    print(f"Wrote {args.out / 'results.md'}")


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    main()
