"""Keeps a bank that matches the model's weights: finds it, builds it, or refuses."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lightning_dufp.bank.core import Bank, HeldOut
from lightning_dufp.bank.file import load_bank, save_bank
from lightning_dufp.capture.collect import Collector
from lightning_dufp.capture.fingerprint import fingerprint
from lightning_dufp.capture.loaders import has_positions, same_data
from lightning_dufp.capture.wiring import Request, Wiring
from lightning_dufp.errors import DuFPError, log, warn
from lightning_dufp.rankers.base import Evidence
from lightning_dufp.trainer.gather import Gathered, share_bank
from lightning_dufp.trainer.passes import run_pass
from lightning_dufp.trainer.peers import Peers
from lightning_dufp.trainer.pointer import BANK_NAME, banks_in
from lightning_dufp.trainer.settings import Settings
from lightning_dufp.trainer.sources import Sources
from lightning_dufp.trainer.watch import Watch


class Keeper:
    """Every process calls the same methods; process 0's view of weights and files decides."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.sources = Sources(settings)
        self.bank: Bank | None = None
        self.path: Path | None = None
        self.reference_data: Any = None  # The data set that the bank's positions refer to, if it is at hand.
        self._weights: str | None = None  # Those that the rankers are ready for.
        self._announced: str | None = None
        self._is_trial = False  # The few rows of a `fast_dev_run` must not serve a real run.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"reference_data": None}

    @property
    def request(self) -> Request:
        """What to capture so that it compares with the bank."""
        request = self.settings.request
        if request.earlier is None and self.bank is not None and self.bank.origin is not None:
            return replace(request, earlier=self.bank.origin.earlier)
        return request

    def announce(self, wiring: Wiring) -> None:
        choice = wiring.feature + (f", with the earlier layers {list(wiring.earlier)}" if wiring.earlier else "")
        if choice != self._announced:
            log.info("DuFP takes %s as the feature.", choice)
        self._announced = choice

    def require_comparable(self, wiring: Wiring, classes: int) -> None:
        self.announce(wiring)
        origin = self.bank and self.bank.origin
        if origin and (origin.feature, origin.classes) != (wiring.feature, classes):
            raise DuFPError(
                f"The bank holds {origin.feature} of a model with {origin.classes} classes, but this step gives "
                f"{wiring.feature} and {classes}. Set `layer=` and `head=` as they were for the bank, or set "
                "`forward=` to run labelled batches as this step does."
            )

    def probe(self, trainer: Any) -> None:
        """Try one reference batch, so that a mistake shows at the start of training and not at its end."""
        loader = self.sources.reference(trainer) if self.settings.bank_rankers else None
        if has_positions(loader):
            collector = self._pass(trainer, self.settings.request, loader, held_out=False, max_batches=1)
            if collector.wiring is not None:
                self.announce(collector.wiring)

    def renew(
        self, trainer: Any, folder: Path | None, bank: Watch | None, held_out: Watch | None
    ) -> dict[str, Evidence]:
        """Build a new bank, from watched rows where they fit the weights. Return what was seen of validation data."""
        peers = Peers(trainer)
        weights = peers.first(fingerprint(trainer.lightning_module))
        self._forget()  # Frees the old bank before the new one is collected.
        self._is_trial = bool(trainer.fast_dev_run)
        if self.settings.bank_rankers:
            self.bank = self._build(trainer, weights, _usable(bank, weights, peers))
        rows = self._held_out(trainer, _usable(held_out, weights, peers))
        if self.bank is not None:
            self.bank.held_out = rows
            self._save(peers, folder, weights, replace_older=trainer.state.fn in ("fit", "validate"))
        return self._hand_over(trainer, weights, rows)

    def recall(self, trainer: Any, folders: list[Path]) -> str | None:
        """Take up an existing bank of these weights. Return None on success, or else why there is none."""
        peers = Peers(trainer)
        weights = peers.first(fingerprint(trainer.lightning_module))
        if self._is_trial and not trainer.fast_dev_run:
            self._forget()
        if peers.first(weights == self._weights and all(r._bank is self.bank for r in self.settings.bank_rankers)):
            return None
        if not self.settings.bank_rankers:
            return "the rankers have seen no validation data"
        bank, path, reason = peers.together(
            lambda: self._find(weights, folders) if peers.rank == 0 else (None, None, "")
        )
        if not peers.first(bank is not None):
            return peers.first(reason)
        path = peers.first(path)
        self.bank, self.path = share_bank(bank, path, peers), path
        self.reference_data = None  # Data at hand need not be what this bank was built from.
        assert self.bank.origin is not None
        log.info(
            "DuFP uses the bank %s: %d inputs from %s.", path or "in memory", len(self.bank), self.bank.origin.reference
        )
        self._hand_over(trainer, weights, self.bank.held_out)
        return None

    def ensure(self, trainer: Any, folder: Path | None, folders: list[Path]) -> dict[str, Evidence]:
        if (reason := self.recall(trainer, folders)) is None:
            return {}
        peers = Peers(trainer)
        if self.settings.bank_rankers:
            if peers.together(lambda: self.sources.reference(trainer)) is None:
                raise DuFPError(
                    f"DuFP has no bank for these weights: {reason}, and no {self.settings.source} data is at hand. "
                    "Set `reference=` to a DataLoader of labelled data, pass a datamodule that has it, or set "
                    "`bank=` to a bank that was saved for these weights."
                )
            log.info("DuFP builds a bank, because %s.", reason)
        return self.renew(trainer, folder, None, None)

    def revalidate(self, trainer: Any, folder: Path | None, watch: Watch | None) -> dict[str, Evidence]:
        """Keep the bank, and take new validation data."""
        assert self.bank is not None
        assert self._weights is not None
        peers, weights = Peers(trainer), self._weights
        if (rows := self._held_out(trainer, _usable(watch, weights, peers))) is None:
            return {}
        self.bank = replace(self.bank, held_out=rows)
        self._save(peers, folder, weights, replace_older=folder is not None and self.path == folder / BANK_NAME)
        return self._hand_over(trainer, weights, rows)

    def _forget(self) -> None:
        self._weights = self.bank = self.path = None
        self._is_trial = False
        for ranker in self.settings.bank_rankers:
            ranker._use(None)

    def _pass(
        self, trainer: Any, request: Request, loader: Any, held_out: bool, max_batches: int | None = None
    ) -> Collector:
        return Peers(trainer).together(lambda: run_pass(trainer, self.settings, request, loader, held_out, max_batches))

    def _build(self, trainer: Any, weights: str, collector: Collector | None) -> Bank:
        source, peers = self.settings.source, Peers(trainer)
        loader = peers.together(lambda: self.sources.reference(trainer))
        if collector is None:
            if loader is None:
                raise DuFPError(f"There is no {source} data for the bank. Give such a loader, or set `reference=`.")
            if source in ("train_epoch", "validation"):
                log.info("No whole epoch was captured with these weights, so DuFP makes one pass over the data.")
            limit = self.sources.stream_batches if source.startswith("train") else None
            collector = self._pass(trainer, self.settings.request, loader, False, limit)
        gathered = Gathered(collector, peers)
        self.announce(gathered.wiring)
        self.reference_data = getattr(loader, "dataset", None)
        return gathered.bank(weights, source, self.settings.request)

    def _held_out(self, trainer: Any, collector: Collector | None) -> HeldOut | None:
        """Validation data only adds figures, so trouble with it is no reason to stop."""
        peers, has_bank = Peers(trainer), bool(self.settings.bank_rankers)
        if (has_bank and self.settings.source == "validation") or trainer.limit_val_batches == 0:
            return None
        try:
            loader = peers.together(lambda: self.sources.validation(trainer))
            if loader is None or (has_bank and same_data(loader, self.sources.reference(trainer))):
                return None
            limit = trainer.limit_val_batches if isinstance(trainer.limit_val_batches, int) else None
            wiring = None if collector is None else collector.wiring
            if any(peers.gather(wiring is not None and self.request.earlier not in (None, wiring.earlier))):
                collector = None
            gathered = Gathered(collector or self._pass(trainer, self.request, loader, True, limit), peers)
            self.require_comparable(gathered.wiring, gathered.classes)
            return gathered.held_out()
        except Exception as error:
            warn(f"DuFP leaves out the validation figures and fault probabilities: {error}")
            return None

    def _hand_over(self, trainer: Any, weights: str, rows: HeldOut | None) -> dict[str, Evidence]:
        for searcher in self.settings.bank_rankers:
            searcher._use(self.bank)
        device, seen = trainer.strategy.root_device, {}
        for name, ranker in self.settings.rankers.items():
            ranker._device = device if device.type == "cuda" else type(device)("cpu")
            if evidence := ranker._learn_from(rows):
                seen[name] = evidence
        self._weights = weights
        return seen

    def _find(self, weights: str, folders: list[Path]) -> tuple[Bank | None, Path | None, str]:
        reasons = []
        in_memory = [bank for bank in (self.bank, *(r._bank for r in self.settings.bank_rankers)) if bank is not None]
        for bank in in_memory:
            if (reason := self._mismatch(bank, weights)) is None:
                return bank, self.path if bank is self.bank else None, ""
            reasons.append(f"the bank in memory {reason}")
        named = [Path(self.settings.bank)] if self.settings.bank is not None else []
        own = [self.path.parent] if self.path is not None else []
        # A loader that the user names outranks whatever lies beside a checkpoint.
        for path in named + banks_in(own + (folders if self.settings.source != "loader" else [])):
            try:
                bank = load_bank(path)[0]
            except DuFPError as error:
                if path in named:
                    raise
                reasons.append(str(error))
                continue
            reason = self._mismatch(bank, weights)
            source = bank.origin and bank.origin.reference
            if reason is None and path not in named and self.settings.source not in ("train", source):
                reason = f"was built from {source}, not from {self.settings.source}"
            if reason is None:
                return bank, path, ""
            reasons.insert(0 if path in named else len(reasons), f"{path} {reason}")
        return None, None, reasons[0] if reasons else "none has been built or named"

    def _mismatch(self, bank: Bank, weights: str) -> str | None:
        origin, request = bank.origin, self.settings.request
        if origin is None:
            return "was fitted on bare features, so the weights behind it are unknown"
        if origin.fingerprint != weights:
            return "was built with other weights"
        if request.layer is not None or request.head is not None:
            if (wanted := Wiring(request.head, request.layer, (), None).feature) != origin.feature:
                return f"holds {origin.feature}, not {wanted}"
        elif origin.feature.startswith("the output"):
            return f"holds {origin.feature}, which `layer=` does not name"
        if self.settings.wants_earlier_layers and (
            origin.earlier != request.earlier if request.earlier is not None else not origin.chose_earlier
        ):
            return "lacks the earlier layers that FusedDuFP reads"
        return None

    def _save(self, peers: Peers, folder: Path | None, weights: str, replace_older: bool) -> None:
        if folder is None or self.bank is None:
            return
        path, saved = folder / BANK_NAME, False
        try:
            is_named = self.settings.bank is not None and path.resolve() == Path(self.settings.bank).resolve()
            if path.exists() and (is_named or not replace_older):
                path = folder / f"bank-{weights[:12]}.safetensors"  # Another checkpoint may still need that one.
            if peers.rank == 0:
                save_bank(self.bank, path, self.settings.bank_rankers[0]._description())
                saved = True
        except OSError as error:
            warn(f"DuFP could not write its bank, which stays in memory: {error}. Free space, or set `dirpath=`.")
        self.path = peers.first(path if saved else None)


def _usable(watch: Watch | None, weights: str, peers: Peers) -> Collector | None:
    """Watched rows count if no process failed, and process 0 saw the present weights."""
    sound = watch is not None and watch.error is None and (peers.rank != 0 or watch.weights == weights)
    return watch.collector if all(peers.gather(sound)) and watch is not None else None
