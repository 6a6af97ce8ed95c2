"""Tensors that each machine holds once, however many processes it runs."""

import socket
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from torch import Tensor

from lightning_dufp.bank.core import allocate, fill
from lightning_dufp.bank.limits import require_room
from lightning_dufp.bank.scratch import ScratchFile, Spec, mark_shared
from lightning_dufp.trainer.distributed.processes import Processes


def machine_name() -> str:
    """Containers on different machines can have the same host name, so Linux's name for this boot is added."""
    with suppress(OSError):
        return f"{socket.gethostname()} {Path('/proc/sys/kernel/random/boot_id').read_text()}"
    return socket.gethostname()


def neighbours(processes: Processes) -> list[int]:
    """The ranks on this machine, in order. A collective."""
    names = processes.gather(machine_name())
    return [rank for rank, name in enumerate(names) if name == names[processes.rank]]


def fill_once(
    specs: Sequence[Spec], rows: Tensor, count: int, chunks: Iterable[Sequence[Tensor]], processes: Processes
) -> list[Tensor]:
    """Like ``fill``, into new tensors. Each machine's first process writes them to a file that the others map.

    Every process reads all ``chunks``, since they may come from collectives. One that cannot map the file fills
    tensors of its own.
    """
    first, *others = neighbours(processes)
    file = ScratchFile.create(specs) if others and processes.rank == first else None
    try:
        path = processes.gather(file.path if file else None)[first]
        if path is not None and processes.rank != first:
            with suppress(OSError):
                file = ScratchFile(path, specs, create=False)
        tensors = processes.together(lambda: file.tensors if file else _own(specs, 1 if path else 1 + len(others)))
    finally:
        if file and processes.rank == first:
            file.unlink()
    if file is None or processes.rank == first:
        fill(tensors, rows, count, chunks)
    else:
        for _ in chunks:
            pass
    processes.gather(None)  # Nobody reads before the last row is written.
    for tensor in tensors if file else ():
        mark_shared(tensor)
    return tensors


def _own(specs: Sequence[Spec], copies: int) -> list[Tensor]:
    dtype = specs[0].dtype
    require_room(specs[0].shape[0], [spec.shape[1] for spec in specs if len(spec.shape) == 2], dtype.itemsize * copies)
    return allocate(specs)
