"""faiss's flat search, run straight on the bank's memory so that no index holds a second copy."""

from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from lightning_dufp.search.backends.torch_backend import TorchBackend

if TYPE_CHECKING:
    from faiss import StandardGpuResources

GPU_MAX_K = 2048


@cache
def _gpu_resources(faiss: ModuleType) -> "StandardGpuResources":
    """One for the process: each reserves scratch memory on every device that it serves."""
    return faiss.StandardGpuResources()


class FaissBackend:
    def __init__(self, device: torch.device) -> None:
        self.device, self.name = device, f"faiss on {device}"

    def nearest(self, queries: Tensor, rows: Tensor, row_norms: Tensor, k: int) -> tuple[Tensor, Tensor]:
        import faiss

        if queries.is_cpu:
            squared, numbers = faiss.knn(queries.numpy(), rows.numpy(), k)
            return torch.from_numpy(squared), torch.from_numpy(numbers)
        if k > GPU_MAX_K:
            return TorchBackend(self.device).nearest(queries, rows, row_norms, k)
        return _nearest_on_gpu(faiss, queries, rows, k)


def _nearest_on_gpu(faiss: ModuleType, queries: Tensor, rows: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Pass device pointers ourselves: importing ``faiss.contrib.torch_utils`` would patch faiss for everyone."""
    device = queries.device
    squared = torch.empty(len(queries), k, dtype=torch.float32, device=device)
    numbers = torch.empty(len(queries), k, dtype=torch.int64, device=device)

    job = faiss.GpuDistanceParams()
    job.metric, job.k, job.dims, job.device = faiss.METRIC_L2, k, rows.shape[1], device.index
    job.vectors, job.numVectors = faiss.cast_integer_to_float_ptr(rows.data_ptr()), len(rows)
    job.queries, job.numQueries = faiss.cast_integer_to_float_ptr(queries.data_ptr()), len(queries)
    job.vectorType = job.queryType = faiss.DistanceDataType_F32
    job.vectorsRowMajor = job.queriesRowMajor = True
    job.outDistances = faiss.cast_integer_to_float_ptr(squared.data_ptr())
    job.outIndices = faiss.cast_integer_to_idx_t_ptr(numbers.data_ptr())
    job.outIndicesType = faiss.IndicesDataType_I64
    job.use_cuvs = False

    resources = _gpu_resources(faiss)
    with torch.cuda.device(device):
        # On torch's stream, faiss is ordered after the kernels that made the queries, with no sync.
        stream = torch.cuda.current_stream(device).cuda_stream
        resources.setDefaultStream(device.index, faiss.cast_integer_to_cudastream_t(stream))
        faiss.bfKnn(resources, job)
    return squared, numbers
