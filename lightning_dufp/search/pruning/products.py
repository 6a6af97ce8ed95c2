"""The fastest exact products that this processor has.

Both kinds run in oneDNN, which its own environment variables can make inexact. So each is tried once before it is used.
"""

import threading
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

from lightning_dufp import compat

_LEAST_ONEDNN_WORK = 3 << 23  # Below this, its set-up for a new shape costs more than it saves.
_LEAST_KEPT_VALUES, _MOST_KEPT_VALUES = 2 << 20, 5 << 20
_kept = threading.local()


def has_fast_int8() -> bool:
    """torch multiplies int8 in oneDNN only with AVX-512 VNNI. Elsewhere it takes a slow loop."""
    has_vnni = compat.has_vnni()
    return has_vnni and _has_onednn() and _is_exact(_in_int8, np.int8, 127)


def has_fast_float() -> bool:
    """On AMD processors, torch's usual library leaves AVX-512 unused."""
    has_avx512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
    return has_avx512 and _has_onednn() and _is_exact(_in_onednn, np.float32, 2049)


def _pays_in_onednn(count: int, rows: Tensor) -> bool:
    return count * rows.numel() >= _LEAST_ONEDNN_WORK and has_fast_float()


def coarse(size: int, up: bool = True) -> int:
    """Round to one of four sizes in each doubling. oneDNN keeps about a megabyte for each shape of floats it meets."""
    step = 1 << max(size.bit_length() - 3, 0)
    return (size + up * (step - 1)) // step * step


def product(vectors: Tensor, rows: Tensor, bias: Tensor | None = None) -> Tensor:
    """``vectors @ rows.T + bias`` in float32."""
    linear, most = torch.nn.functional.linear, coarse(len(vectors), up=False)
    if not _pays_in_onednn(most, rows):
        return linear(vectors, rows, bias)
    first = _in_onednn(vectors[:most], rows, bias)
    return first if most == len(vectors) else torch.cat([first, linear(vectors[most:], rows, bias)])


def table_of(queries: Tensor, rows: Tensor, halves: Tensor, frugal: bool = False) -> Tensor:
    """``halves - queries @ rows.T``. A spare row follows it in memory, and the thread's next table may overwrite it.

    ``frugal`` gives up oneDNN's faster floats, whose fresh tables leave the process some 80 MB larger.
    """
    is_int8 = rows.dtype == torch.int8
    if not (is_int8 or frugal) and _pays_in_onednn(len(queries), rows):
        spare = coarse(len(queries)) - len(queries) + 1
        return _in_onednn(torch.nn.functional.pad(-queries, (0, 0, 0, spare)), rows, halves)[: len(queries)]
    out, multiply = _empty_table(len(queries), len(rows), halves.dtype), compat.int8_product if is_int8 else torch.mm
    return torch.sub(halves, multiply(queries, rows.T, out=out), out=out)


def _empty_table(queries: int, columns: int, dtype: torch.dtype) -> Tensor:
    """Each thread reuses one block, since fresh pages cost more than the products."""
    size, block = (queries + 1) * columns, getattr(_kept, "block", None)
    if block is None or len(block) < size:
        block = np.zeros(max(size, _LEAST_KEPT_VALUES), np.int32)
        if size <= _MOST_KEPT_VALUES:
            _kept.block = block
    return torch.from_numpy(block[: queries * columns].reshape(queries, columns)).view(dtype)


def _has_onednn() -> bool:
    return bool(torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled)


def _in_int8(vectors: Tensor, rows: Tensor) -> Tensor:
    return compat.int8_product(vectors, rows.T)


def _in_onednn(vectors: Tensor, rows: Tensor, bias: Tensor | None = None) -> Tensor:
    return compat.onednn_linear(vectors, rows, bias)


@cache
def _is_exact(multiply: Callable[[Tensor, Tensor], Tensor], dtype: type, value: int) -> bool:
    """Pairs of products of 127 overflow the 16 bits of older instructions, and 2049 is too long for a shorter float."""
    rows: np.ndarray = np.zeros((32, 32), dtype)
    rows[:, :2] = value
    try:
        return bool((multiply(torch.from_numpy(rows), torch.from_numpy(rows)).numpy() == 2 * value**2).all())
    except (AttributeError, RuntimeError):
        return False
