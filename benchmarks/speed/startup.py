"""How long the commands take from start to finish, against importing NumPy and importing torch in the same run."""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

from benchmarks.machine import describe_machine
from lightning_dufp import DuFP, DuFPWarning, Review
from lightning_dufp.ranking.sketch import sketch_rows
from lightning_dufp.ranking.sketch_file import write_sketch
from lightning_dufp.reporting.previews import Previews
from lightning_dufp.reporting.stored import save_previews

SIZES = (10_000, 100_000)
PEERS = ("import numpy", "import torch")
COMMANDS = (
    "--help",
    "info run/bank.safetensors",
    "info run/ranking.csv",
    "select run/ranking.csv -o next.csv",
    "evaluate run/ranking.csv filled.csv",
    "add run filled.csv",
    "evaluate run",
    "estimate run",
    "select run -o next.csv",
    "select run -o next.xlsx",
)


def make_run(folder: Path, size: int) -> None:
    """Ten classes, a text for each input, and the labels of 200 picks and 200 draws."""
    torch.manual_seed(0)
    centres, run = torch.randn(10, 32), folder / "run"

    def data(count: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        labels = torch.randint(10, (count,))
        features = centres[labels] + 2.5 * torch.randn(count, 32)
        return features, features @ centres.T / 6, labels

    (train, _, train_labels), (features, logits, truth) = data(5000), data(size)
    ranker = DuFP().fit(train, train_labels).calibrate(*data(2000))
    ranker.save(run / "bank.safetensors")
    ranking = ranker.rank(features, logits)
    ranking.class_names, ranking.sketch = [f"class {number}" for number in range(10)], sketch_rows([features])
    ranking.save(run / "ranking.csv")
    write_sketch(ranking, run / "sketch.safetensors")
    texts = Previews([f"The text of input {row}." for row in range(size)])
    save_previews(ranking, run / "previews.safetensors", texts, Previews(None), np.inf)
    review = Review.open(run)
    review.add(picks := review.next(200), truth[picks])
    review.add(draw := review.sample(200, seed=0), truth[draw])
    (folder / "filled.csv").write_text("index,label\n" + "".join(f"{p},{truth[p]}\n" for p in picks.tolist()))


def seconds(words: list[str], folder: Path, rounds: int, cpu: bool) -> float:
    def clock() -> float:
        return sum(os.times()[2:4]) if cpu else time.perf_counter()

    environment, times = os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parents[2])}, []
    for _ in range(rounds):
        start = clock()
        subprocess.run([sys.executable, *words], cwd=folder, env=environment, check=True, capture_output=True)
        times.append(clock() - start)
    return min(times)


def startup(rounds: int, cpu: bool = False) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore", DuFPWarning)  # How well made-up data is ranked does not matter here.
        folders = [Path(scratch, str(size)) for size in SIZES]
        for folder, size in zip(folders, SIZES, strict=True):
            make_run(folder, size)
        peers = {peer: seconds(["-c", peer], folders[0], rounds, cpu) for peer in PEERS}
        yield " ".join(f'`python -c "{peer}"` takes {took:.2f} s.' for peer, took in peers.items()) + "\n"
        yield f"| `lightning-dufp …` | {' | '.join(f'{size:,} inputs | Over `import numpy`' for size in SIZES)} |"
        yield "| --- |" + " ---: |" * 2 * len(SIZES)
        for line in COMMANDS:
            times = [seconds(["-m", "lightning_dufp", *shlex.split(line)], folder, rounds, cpu) for folder in folders]
            yield f"| `{line}` | {' | '.join(f'{took:.2f} s | {took / peers[PEERS[0]]:.1f}' for took in times)} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, help="the best of so many runs counts")
    parser.add_argument("--cpu", action="store_true", help="count processor time, for a busy machine")
    arguments = parser.parse_args()
    print(f"{'Processor' if arguments.cpu else 'Wall-clock'} time on {describe_machine()}.")
    for text in startup(arguments.rounds, arguments.cpu):
        print(text, flush=True)
