"""The bank's safetensors file. ``docs/formats.md`` describes it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file

from lightning_dufp.bank.core import Bank, HeldOut, Origin
from lightning_dufp.errors import DuFPError
from lightning_dufp.files import PathLike, atomic_path

FORMAT_VERSION = 1
_HEADER_KEY = "lightning_dufp"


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
            save_file({k: v.contiguous() for k, v in tensors.items()}, scratch, {_HEADER_KEY: json.dumps(header)})
        except SafetensorError as error:
            raise OSError(f"Could not write {path}: {error}") from error


def load_bank(path: PathLike) -> tuple[Bank, dict[str, Any]]:
    """Open a bank, memory-mapped. Return it with the ranker's name and settings."""
    if not Path(path).is_file():
        raise DuFPError(f"There is no bank file at {path}. Give the path of a saved bank.safetensors.")
    try:
        with safe_open(str(path), framework="pt") as file:
            header = _header(file.metadata(), path)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118 - not a dict
        return _bank(tensors, header), dict(header["ranker"])
    except DuFPError:
        raise
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise DuFPError(
            f"{path} is truncated, damaged or not a bank ({error}). Copy it again, or rebuild it from labelled data."
        ) from None


def _header(metadata: dict[str, str] | None, path: PathLike) -> dict[str, Any]:
    if not metadata or _HEADER_KEY not in metadata:
        raise DuFPError(f"{path} is a safetensors file, but not a bank. Give a file that lightning-dufp saved.")
    header = json.loads(metadata[_HEADER_KEY])
    if header["format"] > FORMAT_VERSION:
        raise DuFPError(
            f"{path} is in the newer bank format {header['format']}; this release reads up to {FORMAT_VERSION}. "
            "Upgrade lightning-dufp."
        )
    return header


def _bank(tensors: dict[str, Any], header: dict[str, Any]) -> Bank:
    def layers(prefix: str) -> list[Any]:
        return [tensors[f"{prefix}.{i}"] for i in range(sum(name.startswith(prefix) for name in tensors))]

    bank = Bank(layers("features"), tensors["labels"], tensors["positions"])
    whole = bank.layers and all(layer.ndim == 2 and len(layer) == len(bank) for layer in bank.layers)
    if not whole or len(bank.positions) != len(bank) or (bank.labels.diff() < 0).any() or len(bank.classes) < 2:
        raise ValueError("its tensors do not fit together")
    bank.norms, bank.notes = layers("norms") or None, header.get("notes", {})
    bank.probe = {name.removeprefix("probe."): x for name, x in tensors.items() if name.startswith("probe.")}
    if origin := header["origin"]:
        bank.origin = Origin(**{**origin, "earlier": tuple(origin["earlier"])})
    if "validation.labels" in tensors:
        bank.held_out = HeldOut(
            layers("validation.features"), tensors["validation.outputs"], tensors["validation.labels"]
        )
    return bank


def bank_info(path: PathLike) -> dict[str, Any]:
    """Describe a saved bank without reading its features."""
    bank, ranker = load_bank(path)
    return {
        "inputs": len(bank),
        "classes": len(bank.classes),
        "smallest_class": int(bank.counts.min()),
        "largest_class": int(bank.counts.max()),
        "widths": [layer.shape[1] for layer in bank.layers],
        "dtype": str(bank.layers[0].dtype).removeprefix("torch."),
        "validation_inputs": 0 if bank.held_out is None else len(bank.held_out.labels),
        "feature": bank.origin and bank.origin.feature,
        "earlier_layers": list(bank.origin.earlier) if bank.origin else [],
        "reference": bank.origin and bank.origin.reference,
        "fingerprint": bank.origin and bank.origin.fingerprint,
        "ranker": ranker,
        "bytes": Path(path).stat().st_size,
    }
