"""How the Trainer layer drives a ranker, chunk by chunk. Only this package knows a ranker's private members."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_dufp.bank.core import Bank, HeldOut, Storage
from lightning_dufp.rankers.banked import BankRanker
from lightning_dufp.rankers.base import Ranker
from lightning_dufp.rankers.evidence import Evidence
from lightning_dufp.ranking.core import Ranking


def needs_bank(ranker: Ranker) -> bool:
    """Whether the ranker learns from labelled reference inputs."""
    return isinstance(ranker, BankRanker) or ranker._has_own_fit


def uses_earlier_layers(ranker: Ranker) -> bool:
    return ranker.uses_earlier_layers


def storage_of(ranker: Ranker) -> Storage:
    return ranker._storage if isinstance(ranker, BankRanker) else Storage()


def description_of(ranker: Ranker) -> dict[str, Any]:
    """The name and the settings that are saved with a bank."""
    return ranker._description() if isinstance(ranker, BankRanker) else {"name": type(ranker).__name__}


def bank_of(ranker: Ranker) -> Bank | None:
    """The bank that the ranker was last given, or built for itself."""
    return ranker._bank if ranker._fitted_on is None else ranker._fitted_on


def use_bank(ranker: Ranker, bank: Bank | None) -> None:
    """Take a new bank, or none, and forget all that came from the old one. A ranker's own ``fit`` runs here."""
    ranker._take(bank)


def learn_from(ranker: Ranker, held_out: HeldOut | None, device: torch.device) -> Evidence:
    """Tune and calibrate on validation data, or forget both. Return what was observed of it."""
    ranker._device = device
    return ranker._learn_from(held_out)


def observe(ranker: Ranker, layers: Sequence[Tensor], logits: Tensor) -> Evidence:
    """A few numbers for each input of a chunk of the pool, on the host."""
    return ranker._observe_all(layers, logits)


def conclude(ranker: Ranker, evidence: Evidence, classes: int | None, quiet: bool = False) -> Ranking:
    """Rank a whole pool from what was observed of it."""
    return ranker._conclude(evidence, classes, quiet)


def chosen_settings(ranker: Ranker) -> dict[str, float]:
    return ranker.chosen_settings


def release_device(ranker: Ranker) -> None:
    if isinstance(ranker, BankRanker):
        ranker._release_device()
