"""Saving banks so that none replaces another, and finding those that a model might use."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_dufp import files
from lightning_dufp.bank.core import Bank, Origin
from lightning_dufp.bank.file import load_bank, save_bank
from lightning_dufp.bank.header import read_header
from lightning_dufp.errors import DuFPError
from lightning_dufp.files import Place
from lightning_dufp.rankers import driver
from lightning_dufp.trainer.folders import Folders
from lightning_dufp.trainer.reference.probe import Probe
from lightning_dufp.trainer.settings import Reference, Settings

BANK_NAME = "bank.safetensors"
_OTHERS_TRIED = 3  # Of the banks whose hash is not the model's.


def name_for(bank: Bank) -> str:
    """A file name that only a bank of the same weights, layers and rows has."""
    digest = hashlib.sha256(repr((bank.origin, bank.layers[0].dtype)).encode())
    for part in (bank.labels, bank.positions, bank.layers[0][:: len(bank) // 16 + 1]):
        digest.update(part.contiguous().numpy().data)
    return f"bank-{digest.hexdigest()[:12]}.safetensors"


def save(bank: Bank, folders: Folders, settings: Settings, is_main: bool) -> Place:
    """A run's main bank takes the usual name. One that had it before keeps a name of its own."""
    usual, unique = (files.join(folders.own, name) for name in (BANK_NAME, bank.notes.get("name") or name_for(bank)))
    description = driver.description_of(settings.bank_rankers[0])

    def may_take(path: Place) -> bool:
        is_named = settings.bank is not None and _resolved(settings.bank) == _resolved(path)
        return not is_named and (is_main or not files.exists(path))

    path = usual if folders.latest != folders.own and may_take(usual) else unique
    if path == usual and not files.exists(usual):
        save_bank(bank, usual, description)
    elif path == usual and isinstance(unique, Path):
        save_bank(bank, unique, description)  # First, so that a failure leaves all as it was.
        _keep(usual)
        files.link_file(unique, usual)
        files.remove(unique)
    else:
        if path == usual:
            _keep(usual)
        save_bank(bank, path, description)
    if folders.latest is not None and may_take(latest := folders.latest / BANK_NAME):
        with suppress(OSError):
            _keep(latest)
            folders.show_as_latest(path, BANK_NAME)
    return path


def _resolved(path: files.PathLike) -> Place:
    return place.resolve() if isinstance(place := files.place(path), Path) else place


def _keep(path: Place) -> None:
    with suppress(DuFPError):  # There is no bank at `path`.
        header = read_header(path)
        weights = header.origin["fingerprint"][:12] if header.origin else f"{header.file_bytes:x}"
        kept = files.join(files.parent(path), header.notes.get("name") or f"bank-{weights}.safetensors")
        has_home = "home" in header.notes and header.notes["home"] != str(files.parent(path))
        if not files.exists(kept) and not (has_home and files.is_dir(header.notes["home"])):
            files.link_file(path, kept)


@dataclass(eq=False)
class Summary:
    """What is needed to judge a bank. It is small enough to send to another process."""

    origin: Origin
    notes: dict[str, Any]
    probe: Probe | None
    path: Place | None

    @classmethod
    def of(cls, bank: Bank, path: Place | None) -> "Summary":
        assert bank.origin is not None
        probe = Probe.from_stored(bank.notes["probe"], bank.probe) if "probe" in bank.notes else None
        return cls(bank.origin, bank.notes, probe, path)

    def __str__(self) -> str:
        return "the bank in memory" if self.path is None else str(self.path)

    @property
    def span(self) -> int:
        return int(self.notes.get("span", self.origin.classes))


class Search:
    """Collects the banks that suit the callback's arguments, and the reasons why others do not.

    ``fingerprint`` and ``signature`` are those of the model as it was loaded.
    """

    def __init__(self, settings: Settings, fingerprint: str, signature: str) -> None:
        self._settings, self._fingerprint, self._signature = settings, fingerprint, signature
        self._found: list[tuple[Bank, Summary]] = []
        self._seen: set[object] = set()
        self.reasons: list[str] = []

    def is_of_these_weights(self, origin: Origin, notes: dict[str, Any]) -> bool:
        return origin.fingerprint == self._fingerprint or notes.get("loaded") == self._signature

    @property
    def found(self) -> list[tuple[Bank, Summary]]:
        return sorted(self._found, key=lambda pair: not self.is_of_these_weights(pair[1].origin, pair[1].notes))

    def offer(self, bank: Bank, path: Place | None) -> None:
        if (reason := self._unsuited(bank.origin)) is not None:
            self.reasons.append(f"{path or 'the bank in memory'} {reason}")
        elif (key := bank.notes.get("name", path or id(bank))) not in self._seen:
            self._seen.add(key)
            self._found.append((bank, Summary.of(bank, path)))

    def look_in(self, folders: Iterable[Place], only_these_weights: bool = False, only_fits: bool = False) -> None:
        others: list[Place] = []
        for path, origin, notes in self._headers(folders):
            if only_fits and not notes.get("by_fit"):
                continue
            if self.is_of_these_weights(origin, notes):
                self._open(path)
            elif "probe" in notes:
                others.append(path)
            elif not only_these_weights:
                self.reasons.append(f"{path} was built with other weights")
        if not only_these_weights and not any(self.is_of_these_weights(x.origin, x.notes) for _, x in self._found):
            for path in others[:_OTHERS_TRIED]:
                self._open(path)

    def _open(self, path: Place) -> None:
        try:
            self.offer(load_bank(path)[0], path)
        except (DuFPError, OSError) as error:
            self.reasons.append(str(error))

    def _headers(self, folders: Iterable[Place]) -> Iterator[tuple[Place, Origin, dict[str, Any]]]:
        for folder in dict.fromkeys(folders):
            paths: list[Place] = []
            with suppress(OSError, DuFPError):  # A checkpoint may point to a store that is out of reach.
                paths = sorted(files.glob(folder, "bank*.safetensors"), key=files.modified, reverse=True)
            for path in paths:
                try:
                    header = read_header(path)
                except (DuFPError, OSError) as error:
                    self.reasons.append(str(error))
                    continue
                if header.origin is None or header.notes.get("name", path) in self._seen:
                    continue
                origin, source = Origin(**header.origin), self._settings.source
                if source is not Reference.TRAIN and origin.reference != source.value:
                    self.reasons.append(f"{path} was built from {origin.reference}, not from {source.value}")
                else:
                    yield path, origin, header.notes

    def _unsuited(self, origin: Origin | None) -> str | None:
        request = self._settings.request
        if origin is None:
            return "was fitted on bare features, so the weights behind it are unknown"
        if request.feature not in (None, origin.feature):
            return f"holds {origin.feature}, not {request.feature}"
        if self._settings.wants_earlier_layers and (
            origin.earlier != request.earlier if request.earlier is not None else not origin.chose_earlier
        ):
            return "lacks the earlier layers that the ranker reads"
        return None
