"""What a backend does, and which one serves a device."""

import importlib.util
import subprocess
import sys
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from lightning_dufp.errors import DuFPError, warn
from lightning_dufp.search.backends.faiss_backend import FaissBackend
from lightning_dufp.search.backends.torch_backend import TorchBackend
from lightning_dufp.search.precision import full_precision
from lightning_dufp.search.rows import squared_norms

BACKENDS = ("auto", "faiss", "torch")
HOST = torch.device("cpu")
_REHEARSAL = (
    "import sys; sys.path[:] = sys.argv[2:]; import faiss, numpy; rows = numpy.eye(32, dtype='float32');"
    "faiss.knn_gpu(faiss.StandardGpuResources(), rows, rows, 2, device=int(sys.argv[1]))"
)


class Backend(Protocol):
    name: str
    device: torch.device

    def nearest(self, queries: Tensor, rows: Tensor, row_norms: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Return the ``k`` smallest squared distances from each query to ``rows``, ascending, and the rows' numbers.

        The vectors are contiguous float32 on ``device``, and ``k`` is at most ``len(rows)``. ``row_norms`` are squared.
        """


class _Choice(NamedTuple):
    backend: Backend
    reason: str
    is_fault: bool = False


def require_backend(name: str) -> None:
    if name not in BACKENDS:
        raise DuFPError(f"`backend` must be one of {', '.join(map(repr, BACKENDS))}, not {name!r}.")
    if name == "faiss" and not _has_faiss():
        raise DuFPError(
            "backend='faiss' needs faiss. Install lightning-dufp with its [cpu] or its [gpu] extra (not both), "
            "or use backend='torch'."
        )


def choose_backend(name: str, device: torch.device) -> Backend:
    backend, reason, is_fault = _choose(name, device)
    if name == "faiss" and not isinstance(backend, FaissBackend):
        raise DuFPError(f"{reason} Reinstall faiss, or use backend='torch'.")
    if is_fault:
        warn_once(f"{reason} The search uses {backend.name}, with the same results. backend='torch' never tries faiss.")
    return backend


def explain_backend(name: str, device: torch.device | str) -> tuple[str, str, bool]:
    """The backend that ``name`` gives on ``device``, why, and whether faiss is at fault. It never warns or raises."""
    backend, reason, is_fault = _choose(name, torch.device(device))
    return backend.name, reason, is_fault


@cache
def warn_once(message: str) -> None:
    warn(message)


def _has_faiss() -> bool:
    return sys.modules.get("faiss") is not None or importlib.util.find_spec("faiss") is not None


def _choose(name: str, device: torch.device) -> _Choice:
    if device.type == "cuda" and device.index is None:
        device = torch.device("cuda", torch.cuda.current_device())
    on_torch = TorchBackend(device)
    if name == "torch":
        return _Choice(on_torch, "torch was asked for.")
    if name == "auto" and device.type == "cpu":
        return _Choice(on_torch, "torch is the faster on a CPU.")
    if name == "auto" and (device.type != "cuda" or sys.platform != "linux"):
        return _Choice(on_torch, "faiss serves only CUDA devices, and only on Linux.")
    if not _has_faiss():
        return _Choice(on_torch, "faiss is not installed.")
    try:
        import faiss
    except Exception as error:  # A missing CUDA library comes as an ImportError, an OSError or a RuntimeError.
        return _Choice(on_torch, f"faiss cannot load ({error}).", is_fault=True)

    otherwise: Backend = FaissBackend(HOST) if name == "faiss" else on_torch
    if device.type != "cuda":
        return _Choice(otherwise, "faiss was asked for.")
    if not hasattr(faiss, "StandardGpuResources"):
        return _Choice(otherwise, "The installed faiss is built for CPUs only.")
    if trouble := _trouble(faiss, device):
        return _Choice(otherwise, f"faiss cannot serve {device}: {trouble}.", is_fault=True)
    return _Choice(FaissBackend(device), f"faiss serves {device}, and agreed with torch on a trial.")


@cache
def _trouble(faiss: ModuleType, device: torch.device) -> str | None:
    """Try faiss on a few rows, once for each device."""
    try:
        if faiss.get_num_gpus() <= device.index:
            return "it does not see that device"
        if _aborts(device):
            return "it crashed on a trial, as it does on a GPU that it was not built for"
        return None if _agrees_with_torch(device) else "it disagreed with torch on a trial"
    except Exception as error:
        return f"it failed on a trial ({error})"


def _aborts(device: torch.device) -> bool:
    """faiss meets a CUDA error by ending its process, which nothing can catch. So another process goes first."""
    with suppress(OSError, subprocess.TimeoutExpired):
        command = [sys.executable, "-c", _REHEARSAL, str(device.index), *map(str, sys.path)]
        return subprocess.run(command, capture_output=True, timeout=120, check=False).returncode < 0
    return False


def _agrees_with_torch(device: torch.device) -> bool:
    noise = torch.randn(96, 32, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device=HOST)
    queries, rows = (part.to(device) for part in torch.nn.functional.normalize(noise).split([32, 64]))
    with full_precision(device):
        (squared, numbers), (want, wanted) = (
            backend(device).nearest(queries, rows, squared_norms(rows), 3) for backend in (FaissBackend, TorchBackend)
        )
    return bool(((squared - want).abs() < 1e-5).logical_and(numbers == wanted).all())
