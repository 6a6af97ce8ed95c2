"""Data: the bank is of the rows that training used, prepared as the pool's are, and it is not the pool."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from lightning_dufp.capture import collation, trees
from lightning_dufp.capture.loaders import Collate, Mark, Reader
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.randomness import seeded
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.checks.findings import Findings, Topic
from lightning_dufp.trainer.reference.trials import Success

_SET_REFERENCE = "Set `reference=` to a DataLoader of the rows that training used"
_ENOUGH_TO_JUDGE, _STEADY = 50, 8
_CLOSER = 0.25  # In the units of `Moments.distance`.


def check_items(reader: Reader, collate: Collate, findings: Findings) -> None:
    """The same item, read twice, must be the same."""
    if reader.coverage is None:
        return
    keys, batches = reader.spread(min(4, reader.coverage.batch_size or 4)), []
    for seed in (1, 2):
        with seeded(seed):
            batches.append(collation.collated(collate, reader.fetch(keys)))
    if not trees.equal(*batches):
        findings.unverified(
            Topic.DATA,
            "The labelled data set changes its inputs at random, so the bank holds augmented inputs, which rank a "
            f"pool less well. {_SET_REFERENCE}, with the pool's transforms.",
        )


def note_collation(is_replaced: bool, is_repeatable: bool, findings: Findings) -> None:
    if is_replaced:
        findings.repaired(
            Topic.DATA, "The loader's `collate_fn` mixes or augments inputs, so the bank was built without."
        )
    elif not is_repeatable:
        findings.unverified(
            Topic.DATA,
            f"The loader's `collate_fn` changes the inputs at random. {_SET_REFERENCE}, with the pool's `collate_fn`.",
        )


def note_unknown_weights(findings: Findings) -> None:
    findings.unverified(
        Topic.DATA,
        f"The bank is of the data of an earlier `fit`, but these weights may not come from it. {_SET_REFERENCE}.",
    )


def note_other_draw(findings: Findings) -> None:
    findings.unverified(
        Topic.DATA,
        "`setup` does not give the same training rows each time, so the bank may be of another split than the one "
        f"that trained the model. {_SET_REFERENCE}, or seed the split with a generator of its own.",
    )


def best_prepared(options: Sequence[Iterable[Success]], target: Moments, findings: Findings) -> Success | None:
    """Of each stage's routes, the first whose inputs are scaled as ``target``. Later routes are run only if needed."""
    firsts = []
    for successes in options:
        first = None
        for success in successes:
            if not success.trial.moments.is_far_from(target):
                first = success
                break
            first = first or success
        firsts += [first] if first is not None else []
    best = next(iter(firsts), None)
    for other in firsts[1:]:
        assert best is not None
        ours, theirs = (x.trial.moments.distance(target) for x in (best, other))
        if theirs < min(ours - _CLOSER, 1) and (ours > 1 or not other.sample.is_random):
            best = other
    if best is not None and best is not firsts[0]:
        findings.repaired(
            Topic.DATA, f"The batch hooks ran as when {best.sample.stage.value}, which scales inputs as the pool's are."
        )
    return best


def check_pass(reader: Reader, batches: int, trained_batches: int, findings: Findings) -> None:
    if reader.coverage is not None and not reader.coverage.complete:
        findings.unverified(
            Topic.DATA, f"The sampler keeps drawing new rows, so the bank may lack some. {_SET_REFERENCE}."
        )
    if reader.coverage is None and batches < trained_batches:
        findings.unverified(
            Topic.DATA,
            f"The stream gave {trained_batches:,} batches in training, but only {batches:,} when it was read again. "
            f"{_SET_REFERENCE}.",
        )


def check_reloads(marks: Sequence[Mark], in_bank: Tensor | None, findings: Findings) -> None:
    """``marks`` are of the training loaders, if Lightning reloaded them."""
    earlier = torch.tensor([digest for mark in marks if mark != marks[-1] for digest in mark[1]])
    if len(earlier) and (in_bank is None or not torch.isin(earlier, in_bank).all()):
        findings.unverified(
            Topic.DATA,
            "The training loader was reloaded with other inputs, and the bank holds only those of the last epoch. "
            f"{_SET_REFERENCE}.",
        )


def note_start_hooks(hook: str, is_repeated: bool, findings: Findings) -> None:
    if is_repeated:
        findings.repaired(Topic.DATA, f"`{hook}` changes the pool's batches, so it was run on the bank's too.")
    else:
        findings.unverified(
            Topic.DATA,
            f"`{hook}` changes the pool's batches, and the bank was built without it. Move that work to "
            "`on_after_batch_transfer`, or set `forward=` to a function that does it too.",
        )


def check_labels(labels: Tensor, predictions: Tensor, classes: int, head_named: bool, findings: Findings) -> float:
    """A wrong head, skipped preprocessing or shifted labels all show as a model that misses its own data.

    Returns how far the model is on the way from chance to no faults.
    """
    labels, predictions = labels[labels >= 0], predictions[labels >= 0]
    if len(labels) < _ENOUGH_TO_JUDGE or (present := len(labels.unique())) < 2:
        return 0.0
    span = int(labels.max()) + 1
    if not head_named and classes > 2 * span and (predictions >= span).float().mean() > 0.5:
        raise DuFPError(
            f"The last module to run gives {classes} outputs, but the labels span {span} classes and most "
            "predictions lie outside them. Set `head=` to the classifier's head."
        )
    if (accuracy := float((labels == predictions).float().mean())) < 1.1 / present:
        findings.unverified(
            Topic.DATA,
            f"The model gets only {accuracy:.0%} of the reference data right. Unless it is untrained, check "
            "that the labels are numbered as its outputs are, and set `forward=` if the inputs need preprocessing.",
        )
    elif renamed := _renamed(labels, predictions):
        findings.unverified(
            Topic.DATA,
            "The model predicts class {1} for most reference inputs with the label {0}, ".format(*renamed[0])
            + "and mixes up other classes as steadily. Unless it is barely trained, its step numbers the labels "
            "otherwise: set `labels=` to a function of the batch that gives them as the loss reads them.",
        )
    return skill(labels, predictions)[0]


def _renamed(labels: Tensor, predictions: Tensor) -> list[tuple[int, int]]:
    """Labels that mostly get another output, which no other label does. A rare class that is overlooked shares one."""
    size = int(max(labels.max(), predictions.max())) + 1
    pairs, counts = (labels * size + predictions.clamp_min(0)).unique(return_counts=True)
    is_main = 2 * counts > labels.bincount()[pairs // size]
    given, predicted, counts = pairs[is_main] // size, pairs[is_main] % size, counts[is_main]
    moved = (given != predicted) & (predicted.bincount()[predicted] == 1) & (counts >= _STEADY)
    return list(zip(given[moved].tolist(), predicted[moved].tolist(), strict=True)) if moved.sum() > 1 else []


def skill(labels: Tensor, predictions: Tensor) -> tuple[float, float]:
    """Cohen's kappa, and what chance alone would give it at the most."""
    size = int(max(labels.max(), predictions.max())) + 1
    shares = [x.clamp_min(0).bincount(minlength=size) / len(x) for x in (labels, predictions)]
    chance = min(float(shares[0] @ shares[1]), 1 - 1e-9)
    accuracy = float((labels == predictions).float().mean())
    return (accuracy - chance) / (1 - chance), 3 * (chance / (1 - chance) / len(labels)) ** 0.5


def check_pool(bank: Moments, pool: Moments, in_bank: Tensor | None, in_pool: Tensor, findings: Findings) -> None:
    """``in_bank`` and ``in_pool`` are the inputs' digests."""
    if bank.is_far_from(pool) and len(in_pool) >= _ENOUGH_TO_JUDGE:
        findings.unverified(
            Topic.DATA,
            f"The model got the bank's inputs with {bank}, and the pool's with {pool}. Unless the pool really differs "
            f"so much, they were prepared differently. {_SET_REFERENCE}, with the pool's transforms.",
        )
    if in_bank is not None and len(in_bank) and len(in_pool):
        in_pool = in_pool.unique()
        shared = int((in_bank[torch.searchsorted(in_bank, in_pool).clamp_max(len(in_bank) - 1)] == in_pool).sum())
        if shared > len(in_pool) / 2:
            findings.unverified(
                Topic.DATA,
                f"{shared / len(in_pool):.0%} of the pool's inputs are in the bank with their labels, so they are "
                f"ranked with their own answers. {_SET_REFERENCE}, unless you mean to rank training data.",
            )
