"""How much memory a machine's processes need for one bank, and whether a bank can be larger than memory. Linux only.

Run it with ``python -m benchmarks.speed.sharing``.
"""

import argparse
import logging
import os
import re
import resource
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stdout, suppress
from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from benchmarks.machine import describe_machine
from benchmarks.speed.memory import CLASSES, WIDTH, Wide
from lightning_dufp import DuFPCallback, Ranking, bank_info


class Points(Dataset):
    """An input is a function of its position, so every process sees the same data, and none stores it."""

    def __init__(self, start: int, size: int) -> None:
        self.start, self.size = start, size

    def __len__(self) -> int:
        return self.size

    def __getitems__(self, rows: list[int]) -> tuple[Tensor, Tensor]:
        positions = torch.tensor(rows) + self.start
        angles = positions[:, None].double() * torch.arange(2, CLASSES + 2).double().log1p() * 12.9898
        noise = (angles.sin() * 43758.5453).frac().float()
        return torch.eye(CLASSES)[positions % CLASSES] + 0.5 * noise, positions % CLASSES


def kilobytes(path: str, name: str) -> int:
    return int(re.findall(rf"^{name}:\s*(\d+)", Path(path).read_text(), re.MULTILINE)[0])


def predict(options: argparse.Namespace) -> None:
    """One process of a run."""
    logging.disable(logging.WARNING)
    warnings.filterwarnings("ignore", module="pytorch_lightning")
    torch.manual_seed(0)
    reference = DataLoader(Points(0, options.rows), 512, collate_fn=tuple)
    pool = DataLoader(Points(options.rows, options.pool), 512, collate_fn=tuple)
    source = {"bank": options.bank} if options.bank else {"reference": reference}
    callbacks = [DuFPCallback(dirpath=options.folder, report=False, **source)] if options.rows else []
    several = {"strategy": "ddp", "plugins": [LightningEnvironment()]} if options.processes > 1 else {}
    trainer = pl.Trainer(
        callbacks=callbacks,
        accelerator="cpu",
        devices=options.processes,
        logger=False,
        enable_progress_bar=False,
        **several,
    )
    if options.cap:
        limit = 1024 * kilobytes("/proc/self/status", "VmData") + options.cap
        resource.setrlimit(resource.RLIMIT_DATA, (limit, limit))
    with redirect_stdout(None):
        trainer.predict(Wide(), pool, return_predictions=False)


def peak_of_run(folder: Path, processes: int, **options: object) -> int:
    """The peak, in bytes, of the sum of the processes' proportional set sizes, which count a shared page once."""
    flags = [f"--{name}={value}" for name, value in (options | {"folder": folder, "processes": processes}).items()]
    with socket.create_server(("127.0.0.1", 0)) as free:
        variables = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    variables |= {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    command = [sys.executable, "-m", __spec__.name, *flags]
    children = [subprocess.Popen(command, env=variables | {"LOCAL_RANK": str(rank)}) for rank in range(processes)]
    peak = 0
    try:
        while None in (statuses := [child.poll() for child in children]) and not any(statuses):
            with suppress(OSError, IndexError):  # A process has just ended.
                peak = max(peak, sum(kilobytes(f"/proc/{child.pid}/smaps_rollup", "Pss") for child in children))
            time.sleep(0.1)
    finally:
        for child in children:
            child.kill()
    if any(statuses):
        raise SystemExit(f"A run failed: {' '.join(flags)}")
    return 1024 * peak


def difference(folder: Path, other: Path) -> str:
    first, second = (Ranking.load(path / "ranking.csv") for path in (folder, other))
    moved, gap = int((first.order != second.order).sum()), float((first.score - second.score).abs().max())
    return f"{moved:,} of {len(first):,} places differ from one process's ranking, and the scores by at most {gap:.0e}"


def compare(root: Path, processes: int, rows: int, pool: int) -> None:
    print(describe_machine())
    for count, name in ((1, "one"), (processes, "several")):
        plain, peak = (peak_of_run(root / name, count, rows=size, pool=pool) for size in (0, rows))
        size = bank_info(root / name / "bank.safetensors")["bytes"]
        print(
            f"- {count} process(es) build and search a bank of {size / 1e9:.2f} GB. "
            f"They add {(peak - plain) / 1e9:.2f} GB in all to {plain / 1e9:.2f} GB; "
            f"{difference(root / name, root / 'one')}.",
            flush=True,
        )
    for name, source in (("saved", {"bank": root / "one/bank.safetensors"}), ("new", {})):
        peak_of_run(root / name, 1, rows=rows, pool=pool, cap=size // 2, **source)
        print(f"- A {name} bank under a cap of {size / 2e9:.2f} GB: {difference(root / name, root / 'one')}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--processes", type=int, default=4)
    parser.add_argument("--rows", type=int, default=10**9 // (4 * WIDTH), help="the bank's rows (default: 1 GB)")
    parser.add_argument("--pool", type=int, default=4096)
    for name, kind in (("--folder", Path), ("--bank", Path), ("--cap", int)):  # For the runs that this one starts.
        parser.add_argument(name, type=kind, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.folder:
        return predict(options)
    with tempfile.TemporaryDirectory() as root:
        compare(Path(root), options.processes, options.rows, options.pool)


if __name__ == "__main__":
    main()
