"""What the callback adds to ``trainer.predict`` and to a training step, and how much of that is its checks."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from copy import deepcopy
from functools import partial
from typing import Any
from unittest import mock

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader

from benchmarks.study.subject import Subject
from examples.fashion_resnet import Classifier, ResNet20
from lightning_dufp import DuFPCallback
from lightning_dufp.capture.recorder import Recorder
from lightning_dufp.trainer.reference import builder
from lightning_dufp.trainer.stages import fit, pool_bank, predict, validate

_CHECKS = (
    (fit.FitRun, "_try_out"),
    (fit.FitRun, "_learn_from_training"),
    (validate.Validating, "_learn_route"),
    (builder.Builder, "plan"),
    (pool_bank.PoolBank, "_search"),
    (pool_bank.PoolBank, "settle"),
    (predict.PoolRun, "_note_raw_batch"),
)


class Clock:
    """Adds up the time in some methods. A share of one run holds steady where the ratio of two runs does not."""

    def __init__(self) -> None:
        self.seconds = 0.0

    @contextmanager
    def timing(self, *methods: tuple[type, str]) -> Iterator[None]:
        with ExitStack() as patches:
            for owner, name in methods:
                patches.enter_context(mock.patch.object(owner, name, self._timed(getattr(owner, name))))
            yield

    def _timed(self, method: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*args: object, **kwargs: object) -> object:
            start = time.perf_counter()
            try:
                return method(*args, **kwargs)
            finally:
                self.seconds += time.perf_counter() - start

        return timed


class StepClock(pl.Callback):
    def __init__(self) -> None:
        self.starts: list[float] = []

    def on_train_batch_start(self, *args: Any) -> None:
        self.starts.append(time.perf_counter())


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def overhead(subject: Subject, rounds: int) -> Iterator[str]:
    """The subject gives the data. The model is the Fashion-MNIST example's, trained for a few steps."""
    train, val, pool = (DataLoader(subject.splits[name], 256) for name in ("train", "validation", "test"))
    short_train = DataLoader(subject.splits["train"].subset(torch.arange(2560)), 128)
    torch.manual_seed(0)
    model, checks, steps = Classifier(ResNet20()), Clock(), []
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(None):
        new_trainer = partial(pl.Trainer, devices=1, default_root_dir=folder, enable_progress_bar=False, max_epochs=1)
        with checks.timing(*_CHECKS):
            ours = new_trainer(callbacks=[DuFPCallback()])
            whole = _seconds(lambda: (ours.fit(model, train, val), ours.predict(model, pool)))
        plain, ratios, shares = new_trainer(), [], []
        for _ in range(rounds):
            without, inside, in_model = _seconds(partial(plain.predict, model, pool)), Clock(), Clock()
            with inside.timing((Recorder, "_after")), in_model.timing((Classifier, "predict_step")):
                with_it = _seconds(partial(ours.predict, model, pool))
            with (outside := Clock()).timing((Classifier, "predict_step")):
                lightnings_own = _seconds(partial(plain.predict, model, pool)) - outside.seconds
            ratios.append(with_it / without)
            shares.append((with_it - in_model.seconds - lightnings_own + inside.seconds) / with_it)
        compiled = {part: _compiled(model, part, ours, plain, pool) for part in ("net", "net.blocks")}
        for _ in range(rounds):
            times = []
            for callbacks in ([DuFPCallback(bank_for="last")], []):
                new_trainer(callbacks=[clock := StepClock(), *callbacks]).fit(deepcopy(model), short_train)
                times.append(float(torch.tensor(clock.starts, dtype=torch.float64).diff().median()))
            steps.append(times[0] / times[1])
    yield (
        f"- `trainer.predict` on {len(pool.dataset):,} images with a bank of {len(train.dataset):,}, with the checks, "
        f"files and logs: the callback's share of the run, in %, has the {_spread([100 * x for x in shares])}. "
        f"Against a run without it: {_spread(ratios)}."
    )
    for part, ratio in compiled.items():
        yield f"- With `{part}` compiled, `predict` with the callback takes {ratio:.2f} times as long as without."
    yield f"- A training step with the callback, against one without: {_spread(steps)}."
    yield f"- The checks take {checks.seconds:.2f} s: {checks.seconds / whole:.2%} of an epoch, its bank and `predict`."


def _compiled(model: Classifier, part: str, ours: pl.Trainer, plain: pl.Trainer, pool: DataLoader) -> float:
    """The first runs compile, so the second ones count."""
    model = deepcopy(model)
    model.set_submodule(part, torch.compile(model.get_submodule(part)))
    times = [_seconds(partial(trainer.predict, model, pool)) for trainer in (plain, ours, plain, ours)]
    return times[3] / times[2]


def _spread(ratios: list[float]) -> str:
    return f"median {statistics.median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}"
