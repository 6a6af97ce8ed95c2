"""What a bank's file says of itself. It is read without torch, and without fetching the features."""

import json
import math
import sys
from array import array
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO

from lightning_dufp import files
from lightning_dufp.errors import DuFPError

FORMAT_VERSION = 1
HEADER_KEY = "lightning_dufp"
# The type codes of safetensors, each with torch's name and the bytes of one value.
DTYPES = {
    "F64": ("float64", 8),
    "I64": ("int64", 8),
    "F32": ("float32", 4),
    "I32": ("int32", 4),
    "F16": ("float16", 2),
    "BF16": ("bfloat16", 2),
    "I16": ("int16", 2),
    "I8": ("int8", 1),
    "U8": ("uint8", 1),
    "BOOL": ("bool", 1),
}
_LONGEST_HEADER = 100_000_000  # The limit of safetensors.


@dataclass(frozen=True)
class Stored:
    """One tensor's place in the file."""

    dtype: str
    shape: tuple[int, ...]
    start: int
    end: int


@dataclass(frozen=True)
class Header:
    """``ranker`` has a ``name`` and ``settings``. ``origin`` has the fields of ``bank.core.Origin``, if any."""

    ranker: dict[str, Any]
    origin: dict[str, Any] | None
    notes: dict[str, Any]
    tensors: dict[str, Stored]
    file_bytes: int

    def numbered(self, prefix: str) -> list[str]:
        """The names ``prefix.0``, ``prefix.1`` and so on."""
        return [f"{prefix}.{i}" for i in range(sum(name.startswith(f"{prefix}.") for name in self.tensors))]


@contextmanager
def blaming_damage(path: files.PathLike) -> Iterator[None]:
    try:
        yield
    except DuFPError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise DuFPError(
            f"{path} is truncated, damaged or not a bank ({error}). Copy it again, or rebuild it from labelled data."
        ) from None


def require_bank_file(path: files.PathLike) -> None:
    if not files.is_file(path):
        raise DuFPError(f"There is no bank file at {path}. Give the path of a saved bank.safetensors.")


def read_header(path: files.PathLike) -> Header:
    require_bank_file(path)
    with files.open_binary(path) as file:
        return parse_header(file, path)


def parse_header(file: BinaryIO, path: files.PathLike) -> Header:
    with blaming_damage(path):
        size = file.seek(0, 2)
        file.seek(0)
        length = int.from_bytes(file.read(8), "little")
        if not 0 < length <= min(size - 8, _LONGEST_HEADER):
            raise ValueError("it has no header")
        entries = json.loads(file.read(length))
        metadata = entries.pop("__metadata__", None) or {}
        if HEADER_KEY not in metadata:
            raise DuFPError(f"{path} is a safetensors file, but not a bank. Give a file that lightning-dufp saved.")
        about = json.loads(metadata[HEADER_KEY])
        if about["format"] > FORMAT_VERSION:
            raise DuFPError(
                f"{path} is in the newer bank format {about['format']}; this release reads up to {FORMAT_VERSION}. "
                "Upgrade lightning-dufp."
            )
        tensors = {name: _stored(entry, 8 + length) for name, entry in entries.items()}
        if max(tensor.end for tensor in tensors.values()) != size:
            raise ValueError("its length is not the one in its header")
        header = Header(dict(about["ranker"]), about["origin"], about.get("notes", {}), tensors, size)
        _require_matching_rows(header)
        return header


def _stored(entry: dict[str, Any], base: int) -> Stored:
    (dtype, item_bytes), (start, end) = DTYPES[entry["dtype"]], entry["data_offsets"]
    if start < 0 or end - start != math.prod(entry["shape"]) * item_bytes:
        raise ValueError("a tensor's shape does not fit its bytes")
    return Stored(dtype, tuple(entry["shape"]), base + start, base + end)


def _require_matching_rows(header: Header) -> None:
    labels, layers = header.tensors["labels"], [header.tensors[name] for name in header.numbered("features")]
    columns = [header.tensors[name] for name in ("positions", *header.numbered("norms"))]
    shapes = [layer.shape[:-1] for layer in layers] + [column.shape for column in columns]
    if not layers or labels.dtype != "int64" or len(labels.shape) != 1 or set(shapes) != {labels.shape}:
        raise ValueError("its tensors do not fit together")


def bank_info(path: files.PathLike) -> dict[str, Any]:
    """Describe a saved bank without reading its features.

    Args:
        path: A ``bank.safetensors`` file, or its URL.

    Returns:
        The numbers of ``inputs`` and ``classes``, the layers' ``widths``, the ``ranker`` and its settings, the
        ``fingerprint`` of the weights, and more, as plain data.

    Example:
        >>> import tempfile, torch
        >>> from lightning_dufp import DuFP, bank_info
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     DuFP().fit(torch.eye(4), [0, 0, 0, 1]).save(f"{folder}/bank.safetensors")
        ...     info = bank_info(f"{folder}/bank.safetensors")
        >>> info["inputs"], info["classes"], info["largest_class"]
        (4, 2, 3)
    """
    require_bank_file(path)
    with files.open_binary(path) as file:
        header = parse_header(file, path)
        stored = header.tensors["labels"]
        file.seek(stored.start)
        labels = array("q", file.read(stored.end - stored.start))
    if sys.byteorder == "big":
        labels.byteswap()
    counts, origin = Counter(labels).values(), header.origin or {}
    layers = [header.tensors[name] for name in header.numbered("features")]
    held_out = header.tensors.get("validation.labels")
    with blaming_damage(path):
        return {
            "inputs": len(labels),
            "classes": len(counts),
            "smallest_class": min(counts),
            "largest_class": max(counts),
            "widths": [layer.shape[1] for layer in layers],
            "dtype": layers[0].dtype,
            "validation_inputs": held_out.shape[0] if held_out else 0,
            "feature": origin.get("feature"),
            "earlier_layers": origin.get("earlier", []),
            "reference": origin.get("reference"),
            "fingerprint": origin.get("fingerprint"),
            "ranker": header.ranker,
            "bytes": header.file_bytes,
        }
