"""Features, logits and labels, captured by the package's own hooks."""

import time
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from benchmarks.study.cache import cached
from benchmarks.study.data import Inputs, Split, take
from benchmarks.study.models import batches, device_of
from benchmarks.study.subject import Subject
from lightning_dufp.capture.modules import named_modules
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Request


@dataclass
class Seen:
    """A split, with what the model made of it. ``layers[0]`` is the penultimate layer."""

    inputs: Inputs
    labels: Tensor
    layers: list[Tensor]
    logits: Tensor
    seconds: float

    @property
    def features(self) -> Tensor:
        return self.layers[0]

    @property
    def predicted(self) -> Tensor:
        return self.logits.argmax(1)

    @property
    def faults(self) -> Tensor:
        return self.predicted != self.labels

    def first(self, count: int | None) -> "Seen":
        part = slice(count)
        return Seen(
            self.inputs[part], self.labels[part], [x[part] for x in self.layers], self.logits[part], self.seconds
        )


@torch.no_grad()
def capture(model: nn.Module, inputs: Inputs, tap: Tap) -> list[Tensor]:
    """Return the layers, then the logits."""
    groups, parts = batches(inputs), []
    for rows in groups:
        batch = take(inputs, rows)
        batch = batch.to(device_of(model)) if isinstance(batch, Tensor) else batch
        tap.begin(batch)
        model(batch)
        captured = tap.end()
        parts.append([x.cpu() for x in (*captured.layers, captured.logits)])
    return [torch.cat(column)[torch.cat(groups).argsort()] for column in zip(*parts, strict=True)]


class Trained:
    """One repeat's model, and all that the methods may learn from."""

    def __init__(self, subject: Subject, repeat: int) -> None:
        self.subject, self.folder, self.model = subject, subject.model_folder(repeat), subject.model(repeat)
        self._tap = Tap(self.model, Request(earlier=None))

    def capture(self, inputs: Inputs) -> list[Tensor]:
        return capture(self.model, inputs, self._tap)

    def see(self, split: Split, name: str) -> Seen:
        def timed() -> tuple[list[Tensor], float]:
            start = time.perf_counter()
            return self.capture(split.inputs), time.perf_counter() - start

        (*layers, logits), seconds = cached(self.folder / "features" / f"{name}.pt", timed)
        return Seen(split.inputs, split.labels, layers, logits, seconds)

    def pool(self, split: str, condition: str, repeat: int) -> Seen:
        return self.see(self.subject.pool(split, condition, repeat), f"{split}-{condition}-{repeat}")

    @cached_property
    def train(self) -> Seen:
        return self.see(self.subject.splits["train"], "train")

    @cached_property
    def validation(self) -> Seen:
        return self.see(self.subject.splits["validation"], "validation")

    @cached_property
    def _parts(self) -> tuple[nn.Linear, list[int]]:
        """The head, and each earlier layer's number of channels."""
        self.capture(self.train.inputs[:2])
        modules, wiring, channels = named_modules(self.model), self._tap.wiring, {}

        def note(module: nn.Module, args: object, output: object) -> None:
            channels[module] = output.shape[1] if isinstance(output, Tensor) and output.ndim == 4 else 0

        hooks = [modules[name].register_forward_hook(note) for name in wiring.earlier]
        self.capture(self.train.inputs[:2])
        for hook in hooks:
            hook.remove()
        linear = modules[wiring.head]
        head = nn.Linear(linear.in_features, linear.out_features, linear.bias is not None).requires_grad_(False)
        head.load_state_dict(linear.state_dict())
        return head, [channels[modules[name]] for name in wiring.earlier]

    @property
    def head(self) -> nn.Linear:
        """A copy on the CPU."""
        return self._parts[0]

    def channel_averages(self, seen: Seen) -> list[Tensor]:
        counts = [0, *self._parts[1]]
        return [x.view(len(x), n, -1).mean(2) if n else x for x, n in zip(seen.layers, counts, strict=True)]
