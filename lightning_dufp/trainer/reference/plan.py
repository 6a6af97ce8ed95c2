"""How a pass runs: which route, which batch hooks, which layers and which labels."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from lightning_dufp.capture.batches import Getter
from lightning_dufp.capture.moments import Moments
from lightning_dufp.capture.wiring import Request, Wiring
from lightning_dufp.trainer.checks import data, rows
from lightning_dufp.trainer.checks.findings import Findings
from lightning_dufp.trainer.reference.feed import Feed
from lightning_dufp.trainer.reference.probe import Probe
from lightning_dufp.trainer.reference.routes import Kind, Route, other_routes, predict_routes
from lightning_dufp.trainer.reference.sandbox import Sandbox, Stage
from lightning_dufp.trainer.reference.trials import (
    SAMPLE_ROWS,
    TRIAL_ROWS,
    Sample,
    Success,
    Trials,
    UnrunnableError,
    samples,
)

_DOUBTFUL_ACCURACY = 0.4


@dataclass(eq=False)
class Plan:
    """It holds only plain data, so one process can make it for all."""

    route: Route
    stage: Stage
    wiring: Wiring
    place: str | int | None  # Of the labels, where the user has not said.
    probe: Probe
    findings: Findings
    needs_full_batches: bool = False

    def getter(self, given: Getter | None) -> Getter | None:
        return self.place if given is None else given


@dataclass
class Hints:
    """What Lightning's own loops have shown.

    Attributes:
        routes: Gives the routes to prefer for a sample.
        target: How the inputs that the model is meant for are scaled.
        wiring: That of the pool's step, which the bank must share.
        accepts: Whether a route runs the model as that step does.
        only_routes: Whether no other route than those of ``routes`` will do.
    """

    routes: Callable[[Sample], Iterable[Route]] = lambda sample: ()
    target: Moments = field(default_factory=Moments)
    wiring: Wiring | None = None
    accepts: Callable[[Success], bool] = lambda success: True
    stages: Sequence[Stage] = (Stage.VALIDATE, Stage.PREDICT, Stage.TRAIN)
    only_routes: bool = False


def draw_samples(box: Sandbox, feed: Feed, stages: Sequence[Stage], whole: bool = False) -> list[Sample]:
    """No batch that is run is larger than the loader's own, which may be all that the device can hold."""
    size = feed.batch_size
    few = more = feed.sample(size or 1 if whole else min(size or TRIAL_ROWS, TRIAL_ROWS))
    with suppress(Exception):
        more = few if size is None else feed.sample(SAMPLE_ROWS)
    return samples(box, few, more, stages, whole)


def make_plan(
    box: Sandbox, draw: Callable[..., Sequence[Sample]], feed: Feed | None, request: Request, hints: Hints
) -> Plan:
    """``draw`` gives the samples: of a few rows, or ``whole`` batches for a model that takes no other size."""
    try:
        return _plan(box, draw(whole=False), feed, request, hints)
    except UnrunnableError:
        with suppress(Exception):
            return replace(_plan(box, draw(whole=True), feed, request, hints), needs_full_batches=True)
        raise


def _plan(box: Sandbox, options: Sequence[Sample], feed: Feed | None, request: Request, hints: Hints) -> Plan:
    findings, trials = Findings(), Trials(box, request, hints.wiring)

    def successes(sample: Sample) -> Iterable[Success]:
        if hints.only_routes:
            routes = list(hints.routes(sample))
        elif box.settings.forward is not None:
            routes = [Route(Kind.CUSTOM), *hints.routes(sample)]
            found = next(trials.successes(routes[:1], sample), None)
            if found is None or hints.accepts(found):
                return [found] if found else []
        else:
            routes = [*hints.routes(sample), *other_routes(box.module, sample.few)]
        return filter(hints.accepts, trials.successes(routes, sample))

    chosen = data.best_prepared([successes(sample) for sample in options], hints.target, findings)
    if chosen is None:
        raise trials.failure()
    if hints.wiring is None and chosen.accuracy < _DOUBTFUL_ACCURACY and chosen.trial.route.kind is not Kind.CUSTOM:
        # What looked like logits may be an embedding, which only `predict_step` turns into classes.
        other = next(trials.successes(predict_routes(box.module, chosen.sample.few), chosen.sample), None)
        if other is not None and other.trial.captured.width != chosen.trial.captured.width:
            chosen = other
    trial = rows.check_labelled(box, chosen, feed, request, findings)
    place = chosen.getter if isinstance(chosen.getter, str | int) else None
    probe = Probe.of(box, trial, chosen.sample.labels_path, keep_inputs=box.settings.probe)
    return Plan(trial.route, chosen.sample.stage, trial.wiring, place, probe, findings)
