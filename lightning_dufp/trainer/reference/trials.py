"""Trying routes on a few labelled rows, to settle how a pass will run before it starts."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_dufp.capture import trees
from lightning_dufp.capture.batches import Getter, LabelReader, label_path, label_span, require_classes
from lightning_dufp.capture.discovery import NoHeadError, discover, with_earlier
from lightning_dufp.capture.extraction import extract
from lightning_dufp.capture.heads import Influence
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.randomness import RandomState, seeded
from lightning_dufp.capture.recorder import Seen
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.trees import Path
from lightning_dufp.capture.wiring import Captured, Request, Wiring
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.messages import describe
from lightning_dufp.trainer.reference.routes import Route
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage

TRIAL_ROWS = 8
SAMPLE_ROWS = 48


class UnrunnableError(DuFPError):
    """The user's own code failed on every route."""


@dataclass(eq=False)
class Trial:
    """One route, run once. ``batch`` is as the route got it."""

    route: Route
    batch: object
    seen: Seen
    wiring: Wiring
    captured: Captured
    was_random: bool

    @cached_property
    def moments(self) -> Moments:
        return Moments.of(self.seen.entry, self.seen.entry_module)


def run_trial(
    box: Sandbox, route: Route, batch: object, request: Request, wiring: Wiring | None, span: int = 2
) -> Trial:
    """Without a ``wiring``, it is discovered. With one, its earlier layers are those of ``request``."""
    tap = Tap(box.module, request)
    with seeded():
        state = RandomState()
        seen = box.run(route, trees.clone(batch), tap, inspect=True)
        was_random = state.has_moved()
    if not route.decides:
        seen.returned = None
    if wiring is None:
        wiring = discover(seen, request, tap.modules, span, influence(box, route, batch))
    else:
        wiring = with_earlier(wiring if route.decides else wiring.for_modules(), seen, request.earlier)
    return Trial(route, batch, seen, wiring, extract(seen, wiring, tap.modules), was_random)


def influence(box: Sandbox, route: Route, batch: object) -> Influence:
    """Found by spoiling a module's output, in two ways since either may leave the classes as they were."""

    def result(name: str, factor: float) -> dict[Path, object]:
        with box.modules[name].register_forward_hook(lambda module, args, output: output * factor), seeded():
            return dict(trees.leaves(box.run(route, trees.clone(batch), Tap(box.module, Request())).result))

    def changed(name: str) -> set[Path]:
        found: set[Path] = set()
        with suppress(Exception):
            plain = result(name, 1)
            for factor in (-1e3, torch.nan):
                found |= {path for path, leaf in result(name, factor).items() if not trees.equal(leaf, plain[path])}
        return found

    return changed


@dataclass(eq=False)
class Sample:
    """Labelled rows as the batch hooks prepare them in one ``stage``: a few to run, and more to find the labels in."""

    stage: Stage
    few: object
    more: object
    getter: Getter | None
    is_random: bool = False

    @cached_property
    def span(self) -> int:
        return label_span(self.more, self.getter)

    @property
    def labels_path(self) -> Path | None:
        return label_path(self.more, self.getter)

    def labels(self, captured: Captured) -> tuple[Getter, Tensor]:
        """Find the labels, and read those of the rows that were run."""
        reader, rows = LabelReader(self.getter, required=True), trees.likely_rows(self.more)
        if trees.likely_rows(self.few) == len(captured) and rows is not None:
            with suppress(DuFPError):  # The few rows will show the same trouble, if it is real.
                reader.read(self.more, rows, captured.width)
        labels = LabelReader(reader.getter, required=True)
        found = labels.read(self.few, len(captured), captured.width)
        assert found is not None
        assert labels.getter is not None
        require_classes(found, captured.width)
        return labels.getter, found.cpu()


def samples(box: Sandbox, few: object, more: object, stages: Iterable[Stage], whole: bool = False) -> list[Sample]:
    """One for each stage in which the hooks do something else."""
    found: list[Sample] = []
    failure: Exception | None = None
    if (rows := trees.likely_rows(few)) is not None and rows > TRIAL_ROWS and not whole:
        with suppress(Exception):
            few = taken if (taken := trees.take_rows(few, torch.arange(TRIAL_ROWS), rows)) is not None else few
    for stage in stages if box.has_batch_hooks else list(stages)[:1]:
        try:
            with seeded():
                state = RandomState()
                prepared = [box.prepare(trees.clone(batch), stage) for batch in (few, more)]
                is_random = state.has_moved()
        except Exception as error:
            failure = failure or error
            continue
        if not any(trees.equal(prepared[0], sample.few) for sample in found):
            found.append(Sample(stage, prepared[0], prepared[1], box.settings.labels, is_random))
    if failure is not None and not found:
        raise failure
    return found


@dataclass(eq=False)
class Success:
    trial: Trial
    sample: Sample
    getter: Getter
    labels: Tensor

    @property
    def accuracy(self) -> float:
        return float((self.trial.captured.logits.argmax(1).cpu() == self.labels).float().mean())


class Trials:
    """Runs routes on samples, and remembers why they failed."""

    def __init__(self, box: Sandbox, request: Request, wiring: Wiring | None) -> None:
        self._box, self._request, self._wiring = box, request, wiring
        self._failures: list[tuple[Route, Exception]] = []
        self._tried: list[tuple[Route, Sample]] = []

    def successes(self, routes: Iterable[Route], sample: Sample) -> Iterator[Success]:
        for route in routes:
            if (replace(route, live=False), sample) in self._tried:
                continue
            self._tried.append((replace(route, live=False), sample))
            try:
                trial = run_trial(self._box, route, sample.few, self._request, self._wiring, sample.span)
                yield Success(trial, sample, *sample.labels(trial.captured))
            except Exception as error:
                self._failures.append((route, error))

    def failure(self) -> Exception:
        ours = [error for _, error in self._failures if isinstance(error, DuFPError)]
        telling = [error for error in ours if not isinstance(error, NoHeadError)]
        if telling or (ours and len(ours) == len(self._failures)):
            return (telling or ours)[0]
        tried = "".join(dict.fromkeys(f"\n  {route}: {describe(error)}" for route, error in self._failures))
        failure = UnrunnableError(
            "The model could not be run on a labelled batch. Set `forward=` to a function of (module, batch) that "
            f"runs it. Tried:{tried}"
        )
        failure.__cause__ = next((error for _, error in self._failures), None)
        return failure


def request_for(wiring: Wiring) -> Request:
    return Request(earlier=tuple(wiring.earlier), axes=wiring.earlier)


def attempt(box: Sandbox, route: Route, batch: object, wiring: Wiring) -> Trial | None:
    with suppress(Exception):
        return run_trial(box, route, batch, request_for(wiring), wiring)
    return None
