"""Users' arrays, checked and turned into tensors."""

import warnings
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_dufp.errors import DuFPError, warn

UNKNOWN = -1
IGNORE_INDEX = -100


def as_tensor(values: Any, name: str) -> Tensor:
    """Share memory where possible. Apple GPUs have no float64, so their tensors come to the CPU."""
    if isinstance(values, Tensor):
        return values.detach().cpu() if values.is_mps else values.detach()
    try:
        array = np.asarray(values)
        if array.dtype.kind == "u":
            array = array.astype(np.int64)
        if not array.dtype.isnative or any(stride < 0 for stride in array.strides):
            array = np.ascontiguousarray(array, array.dtype.newbyteorder("="))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # We only read it.
            return torch.from_numpy(array)
    except (TypeError, ValueError, RuntimeError) as error:
        raise DuFPError(f"`{name}` must be a tensor or array of numbers, one row for each input ({error}).") from None


def as_float64(values: Tensor) -> Tensor:
    """On the same device, or on the CPU for an Apple GPU, which has no float64."""
    return (values.cpu() if values.is_mps else values).double()


def as_layers(features: Any) -> list[Tensor]:
    """Return one (inputs, width) matrix for each layer; a bare array is one layer."""
    several = isinstance(features, list | tuple) and len(features) > 0 and getattr(features[0], "ndim", 0) >= 2
    layers = [as_tensor(layer, "features") for layer in (features if several else [features])]
    for layer in layers:
        if layer.ndim < 2 or 0 in layer.shape[1:]:
            raise DuFPError(f"`features` must have the shape (inputs, width), but has {tuple(layer.shape)}.")
        require_rows(len(layers[0]), layer, "an earlier layer")
    return [layer.flatten(1) for layer in layers]


def require_rows(count: int, values: Any, name: str) -> None:
    if len(values) != count:
        raise DuFPError(f"There are {count:,} inputs, but {name} has {len(values):,} rows. Give one for each input.")


def as_labels(values: Any) -> Tensor:
    """Return int64 classes from integer, column or one-hot labels, with ``UNKNOWN`` for -1 and -100."""
    labels = as_tensor(values, "labels").cpu()
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if labels.ndim == 2:
        if not is_one_hot(labels).all():
            raise DuFPError("The labels are multi-label or soft. DuFP needs one class for each input.")
        return labels.float().argmax(1)
    if labels.ndim != 1:
        raise DuFPError(f"Labels of shape {tuple(labels.shape)} are not one class for each input, which DuFP needs.")
    if labels.is_floating_point() and not (labels.isfinite() & (labels == labels.round())).all():
        raise DuFPError("The labels are not whole numbers. DuFP ranks classifiers only; mark unknown labels with -1.")
    classes = labels.long().masked_fill(labels.long() == IGNORE_INDEX, UNKNOWN)
    if (classes < UNKNOWN).any():
        raise DuFPError(f"The label {int(classes.min())} is out of range. Count from 0; -1 and -100 mean unknown.")
    return classes


def is_one_hot(rows: Tensor) -> Tensor:
    return ((rows == 1).sum(1) == 1) & ((rows != 0).sum(1) == 1)


def require_in_range(labels: Tensor, classes: int | None) -> None:
    if classes is not None and len(labels) and int(labels.max()) >= classes:
        raise DuFPError(
            f"The label {int(labels.max())} is out of range for a model with {classes} classes. "
            f"Number the labels from 0 to {classes - 1}, as the model's outputs are."
        )


def two_sided(logits: Tensor) -> Tensor:
    """Write a binary model's single logit as two."""
    return F.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def are_probabilities(values: Tensor) -> bool:
    rows = as_float64(values[values.isfinite().all(1)])
    return len(rows) > 0 and bool((rows >= 0).all() and ((rows.sum(1) - 1).abs() < 1e-2).all())


def log_of_probabilities(values: Tensor) -> Tensor:
    return as_float64(values).clamp_min(1e-300).log()


def as_outputs(values: Any) -> Tensor:
    """Return (inputs, classes) logits, or 1-D int64 predicted classes."""
    outputs = as_tensor(values, "logits")
    if outputs.ndim == 2 and outputs.shape[1] == 1:
        outputs = outputs[:, 0]
    if outputs.ndim == 1 and not outputs.is_floating_point():
        if (outputs < 0).any():
            raise DuFPError("A predicted class is negative. Count classes from 0, or pass the logits.")
        return outputs.long()
    if outputs.ndim == 1:
        if len(outputs) > 1 and bool((outputs >= 0).all() and (outputs <= 1).logical_or(outputs % 1 == 0).all()):
            raise DuFPError(
                "`logits` is one column of floats that could be classes or probabilities. Pass classes as integers, "
                "or two columns: (1 - p, p) for a probability p, (0, z) for a logit z."
            )
        return two_sided(outputs[:, None])
    if outputs.ndim != 2:
        raise DuFPError(
            f"`logits` must have the shape (inputs, classes), but has {tuple(outputs.shape)}. "
            "Per-pixel and per-token outputs cannot be ranked."
        )
    if are_probabilities(outputs[:1000]):
        warn("The rows of `logits` are probabilities, so their logs are used. Logits keep confident inputs apart.")
        return log_of_probabilities(outputs)
    return outputs if outputs.is_floating_point() else outputs.float()


def finite_rows(rows: Tensor) -> Tensor:
    finite = rows.sum(1).isfinite()  # One cheap pass; only an overflow or a bad row needs the slow one.
    return finite if finite.all() else rows.isfinite().all(1)


def unit_rows(rows: Tensor) -> Tensor:
    """L2-normalise to float32. An all-zero row stays zero."""
    return unit_rows_and_lengths(rows)[0]


def unit_rows_and_lengths(rows: Tensor, overwrite: bool = False) -> tuple[Tensor, Tensor]:
    """With ``overwrite``, the result may take the place of ``rows``."""
    device, rows = rows.device, rows if rows.dtype == torch.float64 else rows.float()
    norms = torch.linalg.vector_norm(rows, dim=1, keepdim=True)
    if not ((norms > 1e-15) & (norms < 1e15)).all():  # The squares may have left float32's range.
        rows = as_float64(rows)
        norms = torch.linalg.vector_norm(rows, dim=1, keepdim=True).clamp_min(1e-300)
    units = rows.div_(norms) if overwrite else rows / norms
    return units.float().contiguous().to(device), norms[:, 0].float().to(device)
