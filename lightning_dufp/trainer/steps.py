"""Ways to run a LightningModule on a labelled batch."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor, nn

from lightning_dufp.capture.batches import shallow_copy, without_labels
from lightning_dufp.capture.recorder import StepDone
from lightning_dufp.capture.tap import Tap
from lightning_dufp.capture.wiring import Captured
from lightning_dufp.errors import DuFPError

Step = Callable[[Any], Any]


def overrides(owner: Any, method: str) -> bool:
    """Whether the user wrote ``method``, in either namespace."""
    home = next((kind for kind in type(owner).__mro__ if method in vars(kind)), None)
    return home is not None and home.__module__.split(".")[0] not in ("pytorch_lightning", "lightning", "torch")


def _step(module: Any, name: str, batch: Any) -> Any:
    method = getattr(module, name)
    parameters = list(inspect.signature(method).parameters.values())[1:]
    needed = sum(p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters)
    has_varargs = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return method(batch, *[0] * (needed or int(has_varargs)))  # batch_idx and dataloader_idx


def _ways(module: Any) -> Iterator[tuple[str, Step]]:
    """A step for labelled batches comes first, because it holds whatever preprocessing they need."""
    for name in ("validation_step", "test_step", "predict_step"):
        if overrides(module, name):
            yield name, partial(_step, module, name)
    if overrides(module, "predict_step"):
        yield "predict_step on the inputs", lambda batch: _step(module, "predict_step", without_labels(batch))
        yield "predict_step on [inputs]", lambda batch: _step(module, "predict_step", [without_labels(batch)])
    if overrides(module, "forward"):
        yield "forward", lambda batch: module(without_labels(batch))
        yield "forward by keyword", lambda batch: module(**without_labels(batch) if isinstance(batch, Mapping) else {})
    if overrides(module, "training_step") and module.automatic_optimization:
        yield "training_step", partial(_step, module, "training_step")


class Stepper:
    """Tries each way on the first batch, and keeps the first that reaches a head."""

    def __init__(self, module: nn.Module, new_tap: Callable[[], Tap], forward: Callable[..., Any] | None) -> None:
        self._ways = [("`forward=`", partial(forward, module))] if forward else list(_ways(module))
        self._new_tap = new_tap
        self._chosen: Step | None = None
        self.tap = new_tap()

    def __call__(self, batch: Any) -> Captured:
        if self._chosen is not None:
            return self._run(self._chosen, shallow_copy(batch))
        failures: dict[str, Exception] = {}
        for name, step in self._ways:
            self.tap = self._new_tap()
            try:
                captured = self._run(step, _copy(batch))  # A failed try must not leave its edits behind.
            except Exception as error:
                failures[name] = error
            else:
                self._chosen = step
                return captured
        ours = [error for error in failures.values() if isinstance(error, DuFPError)]
        if telling := [error for error in ours if "No classifier head" not in str(error)] or (
            ours if len(ours) == len(failures) else []
        ):
            raise telling[0]
        tried = "".join(f"\n  {name}: {type(error).__name__}: {error}" for name, error in failures.items())
        raise DuFPError(
            "Could not run the model on a labelled batch. Set `forward=` to a function of (module, batch) that does, "
            f"or `layer=` if it ran. Tried:{tried}"
        ) from next(iter(failures.values()), None)

    def _run(self, step: Step, batch: Any) -> Captured:
        self.tap.begin(stop_early=True)
        try:
            with suppress(StepDone):
                step(batch)
        finally:
            self.tap.unhook()
        return self.tap.end()


def _copy(batch: Any) -> Any:
    return apply_to_collection(batch, Tensor, Tensor.clone, allow_frozen=True)
