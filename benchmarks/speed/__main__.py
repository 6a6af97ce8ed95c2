"""Time the search against faiss; then measure memory, the callback's share of a run, and the commands' start-up."""

import argparse
import logging
import warnings
from pathlib import Path

from benchmarks.machine import describe_machine
from benchmarks.speed import problems, search
from benchmarks.speed.memory import memory
from benchmarks.speed.overhead import overhead
from benchmarks.speed.startup import startup
from benchmarks.study.config import SUBJECTS, SubjectConfig
from benchmarks.study.subject import Subject

PARTS = ("pools", "full-size", "synthetic", "largest", "memory", "overhead", "startup")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--data", nargs="+", type=Path, default=[], help="as for the study")
    parser.add_argument("--cache", type=Path, default=Path("runs/cache"), help="the study's models and features")
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many runs counts")
    parser.add_argument("--tune-faiss", action="store_true", help="make faiss use BLAS even for small pools")
    args = parser.parse_args()
    if args.tune_faiss:
        search.tune_faiss()

    fashion = Subject(SubjectConfig.read(SUBJECTS / "fashion.yaml"), args.data, args.cache)
    parts = {
        "pools": search.compare(problems.study_pools(args.cache, args.data), args.rounds),
        "full-size": search.compare(problems.full_size(args.cache, args.data), args.rounds),
        "synthetic": search.compare(problems.hard_cases(), args.rounds),
        "largest": search.largest(),
        "memory": memory(),
        "overhead": overhead(fashion, args.rounds),
        "startup": startup(args.rounds),
    }
    print(f"On {describe_machine()}.")
    for name in args.only:
        print(f"\n## {name}\n")
        for line in parts[name]:
            print(line, flush=True)


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    main()
