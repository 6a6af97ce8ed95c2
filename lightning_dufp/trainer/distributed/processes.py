"""The few collectives that we use. Every process must reach each of them, in the same order."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from pytorch_lightning import Trainer
from pytorch_lightning.strategies import Strategy
from torch import Tensor

from lightning_dufp.errors import DuFPError

T = TypeVar("T")

_SLICE_BYTES = 64 << 20
_UNSUPPORTED = ("FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAStrategy", "SingleDeviceXLAStrategy")


def require_supported(strategy: Strategy) -> None:
    if any(kind.__name__ in _UNSUPPORTED for kind in type(strategy).__mro__):
        raise DuFPError(
            f"DuFPCallback does not support {type(strategy).__name__}, under which no process can read the whole "
            "model. Train without the callback, then predict with it from the checkpoint under 'ddp' or on one device."
        )


class Processes:
    def __init__(self, trainer: Trainer) -> None:
        self.size: int = trainer.world_size if dist.is_available() and dist.is_initialized() else 1
        self.rank: int = trainer.global_rank if self.size > 1 else 0
        self._wire = trainer.strategy.root_device if self.size > 1 and dist.get_backend() == "nccl" else "cpu"

    def gather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        with torch.inference_mode(False):  # gloo's threads write outside inference mode.
            dist.all_gather_object(values, value)
        return values

    def first(self, value: T, source: int = 0) -> T:
        """Give every process the value of one."""
        values = [value if self.rank == source else None]
        if self.size > 1:
            with torch.inference_mode(False):
                dist.broadcast_object_list(values, source)
        return value if self.rank == source else values[0]  # type: ignore[return-value]

    def decide(self, work: Callable[[], T], source: int = 0) -> T:
        """One process does the work, and all get its result or its failure."""
        return self.first(self.together(lambda: work() if self.rank == source else None), source)  # type: ignore[return-value]

    def together(self, work: Callable[[], T]) -> T:
        """Run local work. If it fails on any process, fail on all, so that none waits for another."""
        if self.size == 1:
            return work()
        try:
            result = work()
        except Exception as error:
            self.gather(
                (type(error) if isinstance(error, DuFPError) else DuFPError, f"{type(error).__name__}: {error}")
            )
            raise
        failures: list[tuple[type[DuFPError], str] | None] = self.gather(None)
        for rank, failure in enumerate(failures):
            if failure is not None:
                raise failure[0](f"Process {rank} failed with {failure[1]}")
        return result

    def broadcast(self, tensor: Tensor | None, shape: torch.Size, dtype: torch.dtype, source: int) -> Tensor:
        """Send a host tensor, in slices that fit any GPU. Only ``source`` passes it."""
        with torch.inference_mode(False):
            result = (
                tensor.contiguous() if tensor is not None and self.rank == source else torch.empty(shape, dtype=dtype)
            )
            if self.size > 1 and result.numel():
                for part in result.view(-1).view(torch.uint8).split(_SLICE_BYTES):
                    sent = part.to(self._wire, copy=True)
                    dist.broadcast(sent, source)
                    if self.rank != source:
                        part.copy_(sent)
        return result
