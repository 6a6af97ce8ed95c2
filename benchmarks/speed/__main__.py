"""Time the search against faiss, scikit-learn and a bare matmul; then measure size, memory and overhead."""

import argparse
import logging
import warnings
from functools import partial
from itertools import chain
from pathlib import Path

from benchmarks.machine import describe_machine
from benchmarks.speed import problems, search
from benchmarks.speed.fused import fused
from benchmarks.speed.memory import memory
from benchmarks.speed.overhead import overhead
from benchmarks.study.config import SUBJECTS, SubjectConfig
from benchmarks.study.subject import Subject

PARTS = ("real", "synthetic", "fused", "largest", "memory", "overhead")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--data", nargs="+", type=Path, default=[], help="as for the study")
    parser.add_argument("--cache", type=Path, default=Path("runs/cache"), help="the study's cache of trained models")
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many runs counts")
    args = parser.parse_args()

    names = ("fashion", "banking77", "fashion-mlp")
    subjects = {name: Subject(SubjectConfig.read(SUBJECTS / f"{name}.yaml"), args.data, args.cache) for name in names}
    parts = {
        "real": search.compare({name: partial(problems.real, s) for name, s in subjects.items()}, args.rounds),
        "synthetic": search.compare(problems.SYNTHETIC, args.rounds),
        "fused": fused(subjects.values(), args.rounds),
        "largest": chain(search.largest("decaying"), search.largest("isotropic")),
        "memory": memory(),
        "overhead": overhead(subjects["fashion"], args.rounds),
    }
    print(f"Seconds, on {describe_machine()}.")
    for name in args.only:
        print(f"\n## {name}\n")
        for line in parts[name]:
            print(line, flush=True)


if __name__ == "__main__":
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    main()
