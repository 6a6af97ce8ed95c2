"""The bank's safetensors file. ``docs/formats.md`` describes it."""

import json
from dataclasses import asdict
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from lightning_dufp.bank.core import Bank, HeldOut, Origin
from lightning_dufp.bank.header import (
    FORMAT_VERSION,
    HEADER_KEY,
    Header,
    blaming_damage,
    parse_header,
    require_bank_file,
)
from lightning_dufp.bank.header import bank_info as bank_info
from lightning_dufp.files import PathLike, atomic_path
from lightning_dufp.files.machine import copy_to_map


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
    with atomic_path(path) as scratch:
        try:
            save_file({k: v.contiguous() for k, v in tensors.items()}, scratch, {HEADER_KEY: json.dumps(header)})
        except SafetensorError as error:
            raise OSError(f"Could not write {path}: {error}") from error


def load_bank(path: PathLike) -> tuple[Bank, dict[str, Any]]:
    """Open a bank, memory-mapped. Return it with the ranker's name and settings."""
    require_bank_file(path)
    local = copy_to_map(path)
    with local.open("rb") as file:
        header = parse_header(file, path)
    with blaming_damage(path), safe_open(str(local), framework="pt") as file:
        return _bank({name: file.get_tensor(name) for name in header.tensors}, header), header.ranker


def _bank(tensors: dict[str, Any], header: Header) -> Bank:
    def layers(prefix: str) -> list[Any]:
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
