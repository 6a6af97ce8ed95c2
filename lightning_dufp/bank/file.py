"""The bank's safetensors file. ``docs/formats.md`` describes it.

safetensors' own reader and writer need memory for a whole tensor, which a bank may not have. The format is simple.
"""

import json
import mmap
from dataclasses import asdict
from typing import Any, BinaryIO

import torch
from torch import Tensor

from lightning_dufp.bank.core import Bank, HeldOut, Origin
from lightning_dufp.bank.header import (
    DTYPES,
    FORMAT_VERSION,
    HEADER_KEY,
    Header,
    blaming_damage,
    parse_header,
    require_bank_file,
)
from lightning_dufp.bank.header import bank_info as bank_info
from lightning_dufp.bank.scratch import Spec, bytes_of, tensor_in
from lightning_dufp.files import PathLike, atomic_path
from lightning_dufp.files.machine import copy_to_map

_CODES = {getattr(torch, name): code for code, (name, _) in DTYPES.items()}
_MAPPED = ("features.", "validation.features.", "validation.outputs")
_SLICE_BYTES = 16 << 20


def save_bank(bank: Bank, path: PathLike, ranker: dict[str, Any]) -> None:
    """``ranker`` holds the name and settings of the ranker that the bank was built for."""
    tensors = {"labels": bank.labels, "positions": bank.positions}
    tensors |= {f"features.{i}": layer for i, layer in enumerate(bank.layers)}
    tensors |= {f"norms.{i}": lengths for i, lengths in enumerate(bank.norms or [])}
    tensors |= {f"probe.{name}": values for name, values in bank.probe.items()}
    if (held_out := bank.held_out) is not None:
        tensors |= {"validation.outputs": held_out.outputs, "validation.labels": held_out.labels}
        tensors |= {f"validation.features.{i}": layer for i, layer in enumerate(held_out.layers)}
    header = {"format": FORMAT_VERSION, "ranker": ranker, "origin": bank.origin and asdict(bank.origin)}
    header["notes"] = bank.notes
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        _write(file, tensors, {HEADER_KEY: json.dumps(header)})


def _write(file: BinaryIO, tensors: dict[str, Tensor], metadata: dict[str, str]) -> None:
    names = sorted(tensors, key=lambda name: -tensors[name].element_size())  # So each is aligned, with no gaps.
    entries: dict[str, Any] = {"__metadata__": metadata}
    end = 0
    for name in names:
        start, end = end, end + tensors[name].nbytes
        entries[name] = {
            "dtype": _CODES[tensors[name].dtype],
            "shape": tensors[name].shape,
            "data_offsets": [start, end],
        }
    text = json.dumps(entries).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    for tensor in (torch.atleast_1d(tensors[name]) for name in names):
        for part in tensor.split(max(1, len(tensor) * _SLICE_BYTES // max(tensor.nbytes, 1))):
            file.write(bytes_of(part.cpu()))


def load_bank(path: PathLike) -> tuple[Bank, dict[str, Any]]:
    """Open a bank, with its features memory-mapped. Return it with the ranker's name and settings."""
    require_bank_file(path)
    with copy_to_map(path).open("rb") as file:
        header = parse_header(file, path)
        # Read-only, because a private mapping that could be written would count in full against the memory limit.
        mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    tensors = {}
    for name, stored in header.tensors.items():
        tensor = tensor_in(mapping, stored.start, Spec(stored.shape, getattr(torch, stored.dtype)))
        tensors[name] = tensor if name.startswith(_MAPPED) else tensor.clone()
    with blaming_damage(path):
        return _bank(tensors, header), header.ranker


def _bank(tensors: dict[str, Tensor], header: Header) -> Bank:
    def layers(prefix: str) -> list[Tensor]:
        return [tensors[name] for name in header.numbered(prefix)]

    bank = Bank(layers("features"), tensors["labels"], tensors["positions"])
    if (bank.labels.diff() < 0).any() or len(bank.classes) < 2:
        raise ValueError("its labels are out of order")
    bank.norms, bank.notes = layers("norms") or None, header.notes
    bank.probe = {name.removeprefix("probe."): x for name, x in tensors.items() if name.startswith("probe.")}
    if origin := header.origin:
        bank.origin = Origin(**{**origin, "earlier": tuple(origin["earlier"])})
    if "validation.labels" in tensors:
        bank.held_out = HeldOut(
            layers("validation.features"), tensors["validation.outputs"], tensors["validation.labels"]
        )
    return bank
