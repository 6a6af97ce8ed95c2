"""``DuFP().fit(...).rank(...)`` whole, against peers that only find each class's k-th distance."""

import statistics
import time
from collections.abc import Callable, Iterator, Sequence

import faiss
import numpy as np
import torch
from sklearn.neighbors import NearestNeighbors

from benchmarks.speed.problems import Problem, synthetic
from lightning_dufp import DuFP

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")


def seconds(work: Callable[[], object]) -> float:
    time.sleep(0.2)  # Lets the last library's threads stop spinning.
    start = time.perf_counter()
    work()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def best_seconds(runs: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """The runs take turns, so that a slow spell of the machine falls on all of them."""
    return np.min([[seconds(run) for run in runs] for _ in range(rounds)], 0)


def _classes(problem: Problem) -> Iterator[tuple[np.ndarray, int]]:
    bank, labels = problem.bank.numpy(), problem.labels.numpy()
    for label in np.unique(labels):
        rows = bank[labels == label]
        yield rows, max(1, round(len(rows) * 0.3 / len(bank) ** 0.5))


def faiss_loop(problem: Problem, resources: object = None) -> np.ndarray:
    pool, radii = problem.pool.numpy().copy(), []
    faiss.normalize_L2(pool)
    for rows, k in _classes(problem):
        faiss.normalize_L2(rows)
        index = (
            faiss.IndexFlatL2(pool.shape[1]) if resources is None else faiss.GpuIndexFlatL2(resources, pool.shape[1])
        )
        index.add(rows)
        radii.append(index.search(pool, k)[0][:, -1])
    return np.stack(radii, 1)


def sklearn_loop(problem: Problem) -> None:
    for rows, k in _classes(problem):
        NearestNeighbors(n_neighbors=k, metric="cosine").fit(rows).kneighbors(problem.pool.numpy())


def matmul_floor(problem: Problem) -> None:
    out = torch.empty(1024 * 4096, device=problem.bank.device)
    for rows in problem.bank.split(4096):
        for part in problem.pool.split(1024):
            torch.mm(part, rows.T, out=out[: len(part) * len(rows)].view(len(part), -1))


def dufp(problem: Problem, backend: str = "auto") -> object:
    return DuFP(backend=backend).fit(problem.bank, problem.labels).rank(problem.pool, problem.predicted)


def error_in_score(problem: Problem, count: int = 200) -> float:
    """Against brute force in float64, on the pool's first inputs."""
    pool, predicted = torch.nn.functional.normalize(problem.pool[:count].double()), problem.predicted[:count]
    support, sizes = [], []
    for rows, k in _classes(problem):
        radius = torch.cdist(pool, torch.nn.functional.normalize(torch.from_numpy(rows).double())).kthvalue(k).values
        support.append(np.log(k) - pool.shape[1] * radius.clamp_min(1e-6).log())
        sizes.append(np.log(len(rows)))
    table, slots = torch.stack(support, 1), torch.searchsorted(problem.labels.unique(), predicted)[:, None]
    own = table.gather(1, slots)[:, 0]
    want = table.scatter(1, slots, -torch.inf).amax(1) - own, torch.tensor(sizes)[slots[:, 0]] - own
    ranking = dufp(problem.to(DEVICE))
    errors = [
        (x - y[:count]).abs().max() / (y.max() - y.min())
        for x, y in zip(want, (ranking.ambiguity, ranking.atypicality), strict=True)
    ]
    return float(0.8 * errors[0] + 0.2 * errors[1])


def compare(problems: dict[str, Callable[[], Problem]], rounds: int) -> Iterator[str]:
    resources, ratios = faiss.StandardGpuResources() if faiss.get_num_gpus() else None, []
    timed = "scikit-learn | faiss | matmul | DuFP on faiss | DuFP"
    yield f"| Features | Bank x pool x width, classes | {timed} | faiss / DuFP | Error |"
    yield "| --- | --- |" + " ---: |" * 7
    for name, make in problems.items():
        problem = make()
        here = problem.to(DEVICE)
        runs = [
            lambda problem=problem: faiss_loop(problem, resources),
            lambda here=here: matmul_floor(here),
            lambda here=here: dufp(here, "faiss"),
            lambda here=here: dufp(here),
        ]
        best = best_seconds(runs, rounds)
        times = " | ".join(f"{value:.3f}" for value in (seconds(lambda problem=problem: sklearn_loop(problem)), *best))
        ratios.append(best[0] / best[-1])
        yield f"| {name} | {problem.shape} | {times} | {ratios[-1]:.2f} | {error_in_score(problem):.0e} |"
    yield f"\nfaiss / DuFP: geometric mean {statistics.geometric_mean(ratios):.2f}, worst {min(ratios):.2f}."


def largest(kind: str) -> Iterator[str]:
    """DBPedia's shape. faiss gets a fiftieth of the pool, and its time is scaled up."""
    problem = synthetic(kind, 560_000, 70_000, 768, 14)
    tenth, fiftieth = (
        Problem(problem.bank, problem.labels, problem.pool[:n], problem.predicted[:n]) for n in (7000, 1400)
    )
    whole, part = (seconds(lambda case=case: dufp(case.to(DEVICE))) for case in (problem, tenth))
    peer = 50 * seconds(lambda: faiss_loop(fiftieth))
    yield (
        f"- {problem.shape}, synthetic with {kind} noise: {whole:.0f} s, which is {whole / part:.1f} times the time "
        f"for a tenth of the pool. CPU faiss, scaled up from a fiftieth of the pool: {peer:.0f} s."
    )
