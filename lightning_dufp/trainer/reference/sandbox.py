"""Where all of the user's code runs when we run it: on throwaway copies, with random generators of our own."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from enum import Enum
from typing import Any, TypeVar

import torch
from pytorch_lightning import Trainer
from torch import Tensor
from torch.nn.parameter import is_lazy

from lightning_dufp import compat
from lightning_dufp.capture import trees
from lightning_dufp.capture.guard import WriteGuard
from lightning_dufp.capture.loaders import Reader
from lightning_dufp.capture.modules import named_modules
from lightning_dufp.capture.randomness import seeded
from lightning_dufp.capture.recorder import Seen
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.throwaway import Copier
from lightning_dufp.errors import DuFPError
from lightning_dufp.trainer.reference.routes import Kind, Route, overrides
from lightning_dufp.trainer.reference.start_hooks import Hook
from lightning_dufp.trainer.settings import Settings

T = TypeVar("T")

_BATCH_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


class Stage(Enum):
    """What the Trainer says that it is doing. Users' batch hooks ask."""

    VALIDATE = "validating"
    PREDICT = "predicting"
    TEST = "testing"
    TRAIN = "training"

    @property
    def start_hook(self) -> str:
        return f"on_{'validation' if self is Stage.VALIDATE else self.name.lower()}_batch_start"


def _ignore(*args: object, **kwargs: object) -> None:
    pass


class Sandbox:
    """A copy of the model as it is now, which shares its weights. With a ``checkpoint``, it has those instead."""

    def __init__(self, trainer: Trainer, settings: Settings, checkpoint: dict[str, Any] | None = None) -> None:
        self.settings, self.device = settings, trainer.strategy.root_device
        self._trainer, self._precision = compat.stand_in_trainer(trainer), trainer.precision_plugin
        self._replace: dict[int, object] = {id(trainer): self._trainer}
        copier = Copier(self._replace, own_weights=checkpoint is not None)
        self.module = copier(trainer.lightning_module)
        self.datamodule = self._trainer.datamodule = copier(trainer.datamodule)  # type: ignore[attr-defined]
        self._forward = copier(settings.forward)
        self._replace |= {id(trainer.lightning_module): self.module, id(trainer.datamodule): self.datamodule}  # type: ignore[attr-defined]
        compat.attach(self._trainer, self.module)
        for inner in self.module.modules():
            if hasattr(type(inner), "log_dict"):
                vars(inner).update(log=_ignore, log_dict=_ignore)
        self.modules = named_modules(self.module)
        self._flags = [(inner, inner.training) for inner in self.module.modules()]
        self._is_live: bool | None = True
        self._start_hooks: dict[Stage, list[Hook]] = {}
        self._guard, self._tried = WriteGuard(copier.shared_tensors), list[Route]()
        if checkpoint is not None:
            self._load(checkpoint)
        if any(x.device != self.device for x in self.module.parameters()) and not _is_spread(self.module):
            with torch.inference_mode(False):  # After its loops, Lightning has moved the model back to the CPU.
                self.module.to(self.device)
        self._weights = [(weight, weight.data) for weight in self.module.parameters() if not is_lazy(weight)]

    def _load(self, checkpoint: dict[str, Any]) -> None:
        with seeded(), torch.inference_mode(False):
            self.module.on_load_checkpoint(checkpoint)
            state = {compat.plain_name(name): value for name, value in checkpoint["state_dict"].items()}
            self.module.load_state_dict(state, strict=getattr(self.module, "strict_loading", True))

    def take_buffers(self, values: Mapping[str, Tensor]) -> None:
        for name, value in values.items():
            owner, _, attribute = name.rpartition(".")
            setattr(self.module.get_submodule(owner), attribute, value.to(self.device))

    @property
    def has_batch_hooks(self) -> bool:
        is_own = any(overrides(owner, hook) for owner in (self.module, self.datamodule) for hook in _BATCH_HOOKS)
        return is_own or bool(self._start_hooks)

    @property
    def hooked_stages(self) -> list[Stage]:
        return list(self._start_hooks)

    def start_hooks(self, owners: Iterable[object], stage: Stage) -> list[Hook]:
        """The hooks that copies of ``owners`` run at the start of a batch."""

        def hook(owner: object) -> Hook:
            method, before = (
                getattr(owner, stage.start_hook),
                () if owner is self.module else (self._trainer, self.module),
            )
            return lambda batch: method(*before, batch, 0)

        return [hook(self.copy(owner)) for owner in owners]

    def use_start_hooks(self, owners: Iterable[object], stage: Stage) -> None:
        self._start_hooks[stage] = self.start_hooks(owners, stage)

    def copy(self, value: T, afresh: bool = False) -> T:
        """A throwaway copy. It refers to this sandbox's module and datamodule, unless it is made ``afresh``."""
        return Copier({key: new for key, new in self._replace.items() if not afresh or new is self._trainer})(value)

    def reader(self, loader: Iterable[Any], is_ours: bool = False) -> Reader:
        """An iterator cannot be copied, so it is read only if it ``is_ours`` to use up."""
        return Reader(lambda: loader if is_ours and isinstance(loader, Iterator) else self.copy(loader))

    @contextmanager
    def running(self, stage: Stage = Stage.VALIDATE) -> Iterator[None]:
        setattr(self._trainer, stage.value, True)
        try:
            with seeded(), torch.no_grad():
                yield
        finally:
            self._guard.restore()

    def prepare(self, batch: object, stage: Stage, dataloader_idx: int = 0) -> object:
        """What Lightning does to a batch on its way to a step."""
        setattr(self._trainer, stage.value, True)
        self._set_mode(live=False)
        batch = compat.transfer(self.module, self._precision.convert_input(batch), self.device, dataloader_idx)
        for hook in self._start_hooks.get(stage, ()):
            hook(batch)
        return batch

    def convert(self, batch: object) -> object:
        """Bring a batch that was prepared under another precision or on another device."""
        dtype = next((x.dtype for x in self.module.parameters() if x.is_floating_point()), torch.float32)
        cast = trees.map_leaves(lambda x: x.to(dtype) if isinstance(x, Tensor) and x.is_floating_point() else x, batch)
        return trees.to_device(cast, self.device)

    def run(self, route: Route, batch: object, tap: Tap, inspect: bool = False) -> Seen:
        """Run ``route`` to its end. It may change ``batch``."""
        self._set_mode(route.live)
        if route.kind is Kind.STEP:
            stages = {"predict_step": Stage.PREDICT, "test_step": Stage.TEST}
            setattr(self._trainer, stages.get(route.name, Stage.VALIDATE).value, True)
        parts = trees.shallow_copy(batch)
        # A step's first run shows which weights it writes to. They are saved then, and put back however it ends.
        is_new = route.kind in (Kind.STEP, Kind.CUSTOM) and route not in self._tried
        self._tried += [route] if is_new else []
        try:
            tap.begin(batch, inspect)
            with self._precision.predict_step_context(), self._guard.watching() if is_new else nullcontext():
                returned = self._call(route, batch)
        except BaseException:
            self._guard.restore()
            for weight, data in self._weights:
                weight.data = data
            self._tried = [other for other in self._tried if other != route]
            raise
        finally:
            tap.unhook()
            if route.kind in (Kind.STEP, Kind.CUSTOM):
                self._is_live = None  # It may have switched dropout on.
        seen = tap.stop(returned)
        seen.batch = parts
        return seen

    def _call(self, route: Route, batch: object) -> object:
        if route.kind is Kind.CUSTOM:
            if self._forward is None:
                raise DuFPError("The bank was built with `forward=`, which this callback lacks.")
            return self._forward(self.module, batch)
        args, kwargs = route.arguments.of(batch)
        return (getattr(self.module, route.name) if route.kind is Kind.STEP else self.modules[route.name])(
            *args, **kwargs
        )

    def _set_mode(self, live: bool) -> None:
        if live and self._is_live is not True:
            for inner, training in self._flags:
                inner.training = training
        elif not live and self._is_live is not False:
            self.module.eval()
        self._is_live = live


def _is_spread(module: torch.nn.Module) -> bool:
    """Whether the user has put the model's parts on several devices."""
    return len({x.device for x in module.parameters()}) > 1
