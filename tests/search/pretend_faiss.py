"""A stand-in for faiss's GPU build, for use inside ``pretend("cuda")``.

``bfKnn`` refuses what faiss/gpu/GpuDistance.cu refuses, and reads and writes through the pointers that it is given.
"""

import ctypes
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple
from unittest import mock

import numpy as np
import torch

from lightning_dufp.search.backends import choice

METRIC_INNER_PRODUCT, METRIC_L2 = 0, 1
F32, F16 = 1, 2
I64, I32 = 1, 2


class Pointer(NamedTuple):
    kind: str
    address: int


@dataclass(slots=True)
class GpuDistanceParams:
    metric: int = METRIC_L2
    k: int = 0
    dims: int = 0
    vectors: Pointer | None = None
    vectorType: int = F32
    vectorsRowMajor: bool = True
    numVectors: int = 0
    queries: Pointer | None = None
    queryType: int = F32
    queriesRowMajor: bool = True
    numQueries: int = 0
    outDistances: Pointer | None = None
    outIndicesType: int = I64
    outIndices: Pointer | None = None
    device: int = -1
    use_cuvs: bool = True


class StandardGpuResources:
    def __init__(self):
        self.streams = {}

    def setDefaultStream(self, device, stream):
        require(stream.kind == "stream", "the stream is not a cudaStream_t")
        self.streams[device] = stream.address


def require(condition, message):
    if not condition:
        raise RuntimeError(f"bfKnn: {message}")


def matrix(pointer, kind, rows, columns, row_major=True):
    require(pointer is not None and pointer.address, "passed null")
    require(pointer.kind == kind, f"a {pointer.kind} pointer where {kind} is needed")
    start = ctypes.cast(pointer.address, ctypes.POINTER(np.ctypeslib.as_ctypes_type(np.dtype(kind))))
    return (
        np.ctypeslib.as_array(start, (rows, columns)) if row_major else np.ctypeslib.as_array(start, (columns, rows)).T
    )


def bf_knn(resources, job):
    numbers = job.k, job.dims, job.numVectors, job.numQueries, job.device
    require(all(type(number) is int for number in numbers), "SWIG takes only Python's ints")
    require(job.vectorType == job.queryType == F32, "both types must be the same, and this stand-in knows only F32")
    require(not job.use_cuvs, "cuVS has not been compiled in")
    require(0 < job.k <= 2048, "k must be from 1 to 2048")
    require(min(job.dims, job.numVectors, job.numQueries) > 0, "dims, numVectors and numQueries must be > 0")
    require(-1 <= job.device < torch.cuda.device_count(), "no such device")
    # faiss would not notice this one, but would read the queries before torch has written them.
    device = torch.cuda.current_device() if job.device < 0 else job.device
    require(resources.streams.get(device) == torch.cuda.current_stream(device).cuda_stream, "not on torch's stream")

    rows = matrix(job.vectors, "float32", job.numVectors, job.dims, job.vectorsRowMajor)
    queries = matrix(job.queries, "float32", job.numQueries, job.dims, job.queriesRowMajor)
    squared = matrix(job.outDistances, "float32", job.numQueries, job.k)
    found = matrix(job.outIndices, "int64" if job.outIndicesType == I64 else "int32", job.numQueries, job.k)
    require(job.metric == METRIC_L2, "this stand-in knows only L2")
    table = (queries**2).sum(1)[:, None] + (rows**2).sum(1) - 2 * queries @ rows.T
    order = table.argsort(1, kind="stable")[:, : job.k]
    squared[:], found[:] = np.finfo(np.float32).max, -1
    squared[:, : order.shape[1]], found[:, : order.shape[1]] = np.take_along_axis(table, order, 1).clip(0), order


@contextmanager
def pretend_faiss(**replaced):
    """``import faiss`` gives the stand-in, with any of its names ``replaced``. ``faiss.jobs`` lists the calls."""
    import faiss as real

    faiss = ModuleType("faiss")
    vars(faiss).update(
        __spec__=real.__spec__,
        __version__=real.__version__,
        jobs=[],
        knn=real.knn,
        METRIC_L2=METRIC_L2,
        DistanceDataType_F32=F32,
        IndicesDataType_I64=I64,
        GpuDistanceParams=GpuDistanceParams,
        StandardGpuResources=StandardGpuResources,
        get_num_gpus=lambda: torch.cuda.device_count(),
        cast_integer_to_float_ptr=lambda address: Pointer("float32", address),
        cast_integer_to_idx_t_ptr=lambda address: Pointer("int64", address),
        cast_integer_to_cudastream_t=lambda address: Pointer("stream", address),
        bfKnn=lambda resources, job: faiss.jobs.append(job) or bf_knn(resources, job),
    )
    vars(faiss).update(replaced)
    choice.warn_once.cache_clear()
    sys.modules["faiss"] = faiss
    try:
        with mock.patch.object(choice, "_aborts", return_value=False):
            yield faiss
    finally:
        sys.modules["faiss"] = real
