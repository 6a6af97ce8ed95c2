"""``fit`` and ``rank`` whole, against faiss when it only finds each class's k-th distance."""

import multiprocessing
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import geometric_mean

import faiss
import numpy as np
import torch
import torch.nn.functional as F

from benchmarks.machine import peak_bytes
from benchmarks.speed.problems import Group, Problem, synthetic
from lightning_dufp import DuFP, FusedDuFP, Ranking

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
LARGE_BANK = 5000
_PAUSE = 0.05


def seconds(work: Callable[[], object]) -> float:
    """A short run is repeated, and the best counts. With one thread, only its processor time counts."""
    clock = time.thread_time if torch.get_num_threads() == 1 and DEVICE.type == "cpu" else time.perf_counter
    time.sleep(_PAUSE)  # Lets the last library's threads stop spinning.
    times: list[float] = []
    while sum(times) < _PAUSE:
        start = clock()
        work()
        if DEVICE.type == "cuda":
            torch.cuda.synchronize()
        times.append(clock() - start)
    return min(times)


def best_seconds(runs: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """The runs take turns, so that a slow spell of the machine falls on all of them."""
    return np.min([[seconds(run) for run in runs] for _ in range(rounds)], 0)


def _classes(problem: Problem) -> Iterator[tuple[np.ndarray, int]]:
    bank, labels = problem.bank[0].numpy(), problem.labels.numpy()
    for label in np.unique(labels):
        rows = bank[labels == label]
        yield rows, max(1, round(len(rows) * 0.3 / len(bank) ** 0.5))


def faiss_radii(problem: Problem, resources: object = None) -> np.ndarray:
    """faiss at its fastest: the inner product on unit rows, with no index to fill. The radii are squared."""
    knn = faiss.knn if resources is None else partial(faiss.knn_gpu, resources)
    pool, products = problem.pool[0].numpy().copy(), []
    faiss.normalize_L2(pool)
    for rows, k in _classes(problem):
        faiss.normalize_L2(rows)
        products.append(knn(pool, rows, k, metric=faiss.METRIC_INNER_PRODUCT)[0][:, -1])
    return 2 - 2 * np.stack(products, 1)


def tune_faiss() -> None:
    """By default faiss leaves BLAS out for a small pool, which can double its time."""
    faiss.cvar.distance_compute_blas_threshold = 1


def dufp(problem: Problem) -> Ranking:
    return DuFP().fit(problem.bank[0], problem.labels).rank(problem.pool[0], problem.outputs)


def dufp_without_int8(problem: Problem) -> Ranking:
    """As on a processor without AVX-512, where the search has neither int8 nor oneDNN's faster float32."""
    before, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False
    try:
        return dufp(problem)
    finally:
        torch.backends.mkldnn.enabled = before


def fused(problem: Problem) -> Ranking:
    return FusedDuFP().fit(problem.bank, problem.labels).rank(problem.pool, problem.outputs)


def error_in_score(problem: Problem, count: int = 100) -> float:
    """Against brute force in float64, on the pool's first inputs."""
    pool, support, sizes = F.normalize(problem.pool[0][:count].double()), [], []
    for rows, k in _classes(problem):
        radius = torch.cdist(pool, F.normalize(torch.from_numpy(rows).double())).kthvalue(k).values
        support.append(np.log(k) - pool.shape[1] * radius.clamp_min(1e-6).log())
        sizes.append(np.log(len(rows)))
    table = torch.stack(support, 1)
    slots = torch.searchsorted(problem.labels.unique(), problem.predicted[:count])[:, None]
    own = table.gather(1, slots)[:, 0]
    want = table.scatter(1, slots, -torch.inf).amax(1) - own, torch.tensor(sizes)[slots[:, 0]] - own
    ranking = dufp(problem.to(DEVICE))
    got = ranking.ambiguity, ranking.atypicality
    errors = [(x - y[:count]).abs().max() / (y.max() - y.min()) for x, y in zip(want, got, strict=True)]
    return float(0.8 * errors[0] + 0.2 * errors[1])


def _spread(values: Iterable[float], form: str = ".2f") -> str:
    values = list(values)
    low, mean, high = (format(value, form) for value in (min(values), geometric_mean(values), max(values)))
    return mean if low == high else f"{mean} ({low} to {high})"


def _ratios(times: np.ndarray) -> str:
    peer, ours, plain, with_layers = times.T
    return " | ".join(map(_spread, (peer / ours, peer / plain, with_layers / ours)))


def compare(groups: Iterable[Group], rounds: int) -> Iterator[str]:
    """A row for each group, and then for them all. Each figure is the geometric mean over pools, with its range."""
    resources, all_times, is_large, errors = faiss.StandardGpuResources() if faiss.get_num_gpus() else None, [], [], []
    timed = "faiss, ms | DuFP, ms | faiss / DuFP | The same without int8 | FusedDuFP / DuFP"
    yield f"| Features | Bank x width, classes | Pools | {timed} |"
    yield "| --- | --- |" + " ---: |" * 6
    for name, problems in groups:
        times = []
        for problem in problems:
            ours = (partial(run, problem.to(DEVICE)) for run in (dufp, dufp_without_int8, fused))
            times.append(best_seconds([partial(faiss_radii, problem, resources), *ours], rounds))
            errors.append(error_in_score(problem))
        (rows, width), classes = problems[0].bank[0].shape, len(problems[0].labels.unique())
        all_times, is_large = all_times + times, is_large + [rows >= LARGE_BANK] * len(times)
        pool = geometric_mean(len(problem.outputs) for problem in problems)
        peer, ours_ms = (1000 * geometric_mean(column) for column in np.transpose(times)[:2])
        sizes = f"{rows:,} x {width:,}, {classes:,} | {len(problems)} x {pool:,.0f}"
        yield f"| {name} | {sizes} | {peer:,.1f} | {ours_ms:,.1f} | {_ratios(np.array(times))} |"
    if any(is_large) and not all(is_large):
        large = np.array(all_times)[is_large]
        yield f"| **Banks of {LARGE_BANK:,} or more** | | {len(large)} | | | {_ratios(large)} |"
        small = np.array(all_times)[np.logical_not(is_large)]
        yield f"| **Smaller banks** | | {len(small)} | | | {_ratios(small)} |"
    yield f"| **All** | | {len(all_times)} | | | {_ratios(np.array(all_times))} |"
    yield f"\nThe largest error in a score is {max(errors):.0e}."


def _largest(kind: str) -> str:
    problem = synthetic(kind, 560_000, 70_000, 768, 14)
    before, ours = peak_bytes(), seconds(lambda: dufp(problem.to(DEVICE)))
    added = (peak_bytes() - before) / 1e6
    # Reading the bank takes faiss the same time for any pool, so only the rest is scaled up.
    reading, part = (seconds(partial(faiss_radii, problem.first(count))) for count in (0, 1400))
    peer = reading + 50 * (part - reading)
    return f"| {kind} | {peer:.0f} | {ours:.0f} | {peer / ours:.1f} | {added:,.0f} |"


def largest(kinds: Sequence[str] = ("decaying", "isotropic")) -> Iterator[str]:
    """DBPedia's shape, each in a fresh process. faiss gets a fiftieth of the pool, and its time is scaled up."""
    yield "| Noise | faiss, s | DuFP, s | faiss / DuFP | Peak added, MB |"
    yield "| --- |" + " ---: |" * 4
    for kind in kinds:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
            yield worker.submit(_largest, kind).result()
