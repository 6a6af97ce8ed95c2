"""Warnings about stored labels that a review does not use, or uses in a way that may surprise."""

from collections import Counter

from lightning_dufp import files
from lightning_dufp.errors import log, warn
from lightning_dufp.reporting.console import command, counted
from lightning_dufp.review import carry
from lightning_dufp.review.classes import name_in
from lightning_dufp.review.folder import RunFolder
from lightning_dufp.review.ledger import Ledger
from lightning_dufp.review.records import Origin
from lightning_dufp.review.store import Transaction


def tell_of_classes(ledger: Ledger) -> None:
    ours, known = ledger.classes.origin, ledger.classes.known
    unsure, gone, crossed = Counter[str](), Counter[str](), dict[str, tuple[int, int]]()
    joined = {(m.old.digest, m.old.class_names): dict(m.crossed) for m in ledger.maps.values() if m.crossed}
    for position, (old, event) in ledger.latest.items():
        if event.label is None:
            continue
        name, label = name_in(old, event.label), int(ledger.labels[position])
        if label < 0:
            unsure[name] += 1
        elif known is not None and label >= known:
            gone[name] += 1
        elif joined and event.label in (swaps := joined.get((old.digest, old.class_names), {})):
            crossed[name] = label, swaps[event.label]
    if names := sorted(unsure):
        warn(
            f"It is unclear which of this model's classes were once called {carry.some_of(names)}. So the review "
            f"leaves out {counted(unsure.total(), 'stored label')}. {carry.how_to_rename(names[0])}"
        )
    if names := sorted(gone):
        warn(
            f"This model has no class {carry.some_of(names)}, so each input with such a label counts as a fault "
            f"({gone.total():,} in all). Was a class only renamed? {carry.how_to_rename(names[0])}"
        )
    for name, (taken, likely) in sorted(crossed.items())[:1]:
        warn(
            f"The classes seem to have changed places: where the earlier model predicted {name!r}, this one predicts "
            f"{name_in(ours, likely)!r}. Those labels still count as {name_in(ours, taken)!r}. Check `class_names`. "
            f"Have the classes changed? {carry.how_to_rename(name)}"
        )


def tell_of_other_labels(run: RunFolder, store: Transaction, ours: Origin, ledger: Ledger) -> None:
    if files.is_remote(run.place):
        log.warning(
            f"Labels need a local disk, so those for {run.place} are kept in {run.store_path}. To upload them, "
            f"call `copy_back()`, or run `lightning-dufp copy-back {run.place}`."
        )
    if others := carry.unapplied(store, ours, ledger):
        warn(
            f"{run.store_path} holds {' and '.join(map(str, others))}, but this ranking seems to be of another "
            "pool. They stay stored, and are not used. Random transforms change a pool's hash, and some rankings "
            f"have none: if the inputs are the same, {_how_to_carry(run, run.place)}."
        )
    if not ledger.events and (earlier := carry.find_labels(run.siblings(), ours)):
        warn(f"{earlier} has labels for this very pool. To use them here, {_how_to_carry(run, earlier)}.")


def _how_to_carry(run: RunFolder, source: files.Place) -> str:
    argument = "" if source == run.place else repr(str(source))
    return f"call `carry_over({argument})`, or run `{command('lightning-dufp', 'add', run.place, '--from', source)}`"
