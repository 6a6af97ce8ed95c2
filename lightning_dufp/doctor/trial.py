"""One small ranking on one device and backend, compared with plain float64 arithmetic."""

import json
import math
import platform
import subprocess
import sys
import time
import warnings
from dataclasses import asdict, dataclass
from functools import cache
from typing import Literal

import numpy as np
import torch

from lightning_dufp.errors import DuFPWarning
from lightning_dufp.rankers import DuFP
from lightning_dufp.search import explain_backend

TOLERANCE = 1e-4
_ALPHA, _LAM, _WIDTH, _POOL = 1.0, 0.2, 64, 600
_CLASS_SIZES = (2500, 1500, 900, 500, 300, 200, 90, 10)


@dataclass(frozen=True)
class Trial:
    """``error`` is the largest difference from float64, in a score or in the logarithm of a distance."""

    device: str
    backend: str
    result: Literal["ok", "mismatch", "failed", "skipped"]
    error: float | None = None
    seconds: float | None = None
    detail: str = ""


@cache
def _problem() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Overlapping classes of unequal sizes. Some pool rows nearly repeat a bank row, which shows poor rounding."""
    random = np.random.default_rng(0)
    centres = random.normal(size=(len(_CLASS_SIZES), _WIDTH))
    labels = random.permutation(np.repeat(np.arange(len(_CLASS_SIZES)), _CLASS_SIZES))
    bank = centres[labels] + 2.5 * random.normal(size=(len(labels), _WIDTH))
    pool = centres[random.integers(len(centres), size=_POOL)] + 2.5 * random.normal(size=(_POOL, _WIDTH))
    pool[:10] = bank[labels == labels.max()] + 0.05 * random.normal(size=(10, _WIDTH))
    return bank.astype(np.float32), labels, pool.astype(np.float32), (pool @ centres.T / _WIDTH).astype(np.float32)


@cache
def _expected() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The score, the ambiguity and the atypicality. This shares no code with what it checks."""
    bank, labels, pool, logits = _problem()
    bank, pool = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (bank.astype(float), pool.astype(float)))
    sizes, squared = np.array(_CLASS_SIZES), 2 - 2 * pool @ bank.T
    ks = np.rint(sizes * _ALPHA / math.sqrt(len(bank))).astype(int).clip(1)
    radii = np.sqrt(np.stack([np.sort(squared[:, labels == c])[:, k - 1] for c, k in enumerate(ks)], 1))
    joint, predicted = np.log(ks) - _WIDTH * np.log(radii), logits.argmax(1)
    own = joint[np.arange(_POOL), predicted]
    ambiguity = np.where(np.arange(len(ks)) == predicted[:, None], -np.inf, joint).max(1) - own
    atypicality = np.log(sizes[predicted]) - own
    scaled = [(x - x.min()) / np.ptp(x) for x in (ambiguity, atypicality)]
    return (1 - _LAM) * scaled[0] + _LAM * scaled[1], ambiguity, atypicality


def _measure(device: torch.device, backend: str) -> tuple[float, float]:
    bank, labels, pool, logits = (torch.from_numpy(x).to(device) for x in _problem())
    ranker = DuFP(_ALPHA, _LAM, backend=backend).fit(bank, labels)
    rankings = [ranker.rank(pool, logits)]  # The first also pays for loading the device's kernels.
    start = time.perf_counter()
    rankings.append(ranker.rank(pool, logits))
    seconds = time.perf_counter() - start
    errors = [
        np.abs(np.asarray(found) - wanted).max() / scale
        for ranking in rankings
        for found, wanted, scale in zip(
            (ranking.score, ranking.ambiguity, ranking.atypicality), _expected(), (1, _WIDTH, _WIDTH), strict=True
        )
    ]
    return float(np.max(errors)), seconds


def _run_here(device: torch.device, backend: str) -> Trial:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DuFPWarning)
        try:
            served, reason, is_fault = explain_backend(backend, device)
            if served != f"{backend} on {device}":
                return Trial(str(device), backend, "failed" if is_fault else "skipped", detail=reason)
            error, seconds = _measure(device, backend)
        except Exception as failure:
            return Trial(str(device), backend, "failed", detail=f"{type(failure).__name__}: {failure}")
    detail = " ".join(str(warning.message) for warning in caught if warning.category is DuFPWarning)
    if not math.isfinite(error):
        return Trial(str(device), backend, "mismatch", None, seconds, "Some scores are NaN or infinite.")
    return Trial(str(device), backend, "ok" if error <= TOLERANCE else "mismatch", error, seconds, detail)


def run_apart(device: torch.device, backend: str) -> Trial:
    """Run a trial in a process of its own, so that a crash can be reported."""
    done = subprocess.run([sys.executable, "-m", __name__, str(device), backend], capture_output=True, text=True)
    if done.returncode == 0:
        return Trial(**json.loads(done.stdout.splitlines()[-1]))
    last_words = " ".join(done.stderr.strip().splitlines()[-1:])
    return Trial(str(device), backend, "failed", detail=f"It crashed with status {done.returncode}. {last_words}")


def run_trial(device: torch.device, backend: str) -> Trial:
    # On macOS, faiss and torch each bring an OpenMP library, and the two can end the process.
    apart = backend == "faiss" and platform.system() == "Darwin"
    return run_apart(device, backend) if apart else _run_here(device, backend)


if __name__ == "__main__":
    print(json.dumps(asdict(_run_here(torch.device(sys.argv[1]), sys.argv[2]))))
