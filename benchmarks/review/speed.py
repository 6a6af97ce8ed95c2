"""The time and memory of one round, on a run's folder: ``python -m benchmarks.review.speed``."""

import argparse
import statistics
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.machine import describe_machine
from lightning_dufp import Review
from lightning_dufp.rankers import DeepGini
from lightning_dufp.ranking.sketch import sketch_rows
from lightning_dufp.ranking.sketch_file import write_sketch

LABELS, PICKS, ROUNDS, WIDTH = 2000, 50, 7, 256


def write_run(folder: Path, size: int, classes: int) -> Tensor:
    """Rank a pool of overlapping classes, and return its true labels."""
    generator = torch.Generator().manual_seed(0)
    centres = torch.randn(classes, WIDTH, generator=generator) / 6
    labels = torch.randint(classes, (size,), generator=generator)
    logits, sketch = [], []
    for part in labels.split(10_000):
        features = centres[part] + torch.randn(len(part), WIDTH, generator=generator)
        logits.append(features @ centres.T)
        sketch.append(sketch_rows([features]))
    ranking = DeepGini().rank(None, torch.cat(logits))
    ranking.sketch = torch.cat(sketch)
    ranking.save(folder / "ranking.csv")
    write_sketch(ranking, folder / "sketch.safetensors")
    return labels


def measure(size: int, classes: int, clock: Callable[[], float]) -> tuple[float, float, float]:
    """Seconds for the first `next` and for a later round, and the MB that the review allocates at its peak."""
    with tempfile.TemporaryDirectory() as folder:
        labels = write_run(Path(folder), size, classes)
        review = Review.open(folder)
        picks, times = review.next(LABELS), []
        for _ in range(ROUNDS + 1):
            start = clock()
            review.add(picks, labels[picks])
            picks = review.next(PICKS)
            times.append(clock() - start)
        review = Review.open(folder)  # Apart, because tracing slows it down.
        tracemalloc.start()
        review.next(PICKS)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return times[0], statistics.median(times[1:]), peak / 1e6


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", type=int, default=[100_000, 1_000_000])
    parser.add_argument("--classes", type=int, default=10)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine; it leaves out waits for the disk")
    args = parser.parse_args(argv)
    print(describe_machine())
    print(f"| Pool | First round | Later rounds: `add` and `next({PICKS})` | Peak memory |\n{'| --- ' * 4}|")
    for size in args.sizes:
        first, later, memory = measure(size, args.classes, time.process_time if args.cpu_time else time.perf_counter)
        print(f"| {size:,} | {first:.2f} s | {later:.3f} s | {memory:,.0f} MB |", flush=True)


if __name__ == "__main__":
    main()
