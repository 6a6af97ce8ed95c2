"""Every private name of Lightning and torch that we touch. A new release of either can break only this file.

Lightning is imported for types alone, since ``capture`` uses the torch half.
"""

import copy
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cache
from types import FunctionType, MethodType
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

if TYPE_CHECKING:
    from pytorch_lightning import LightningModule, Trainer

_WRAPPED = "_orig_mod"
_COMPILED_MARKS = (_WRAPPED, "_compiled_call_impl", "_compiler_ctx")

Convolution = nn.modules.conv._ConvNd


# torch


def plain_name(name: str) -> str:
    """The name that a module or a weight has when its model is not compiled."""
    return ".".join(part for part in name.split(".") if part != _WRAPPED)


def dynamo_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def is_compiled(module: nn.Module) -> bool:
    """Whether this very module runs compiled, and with it all that it calls."""
    marked = _WRAPPED in module._modules or any(vars(module).get(mark) is not None for mark in _COMPILED_MARKS)
    return (
        marked
        or _has_compiled_method(cast(type, type(module)))
        or any(map(_is_compiled_function, filter(callable, vars(module).values())))
    )


@cache
def _has_compiled_method(kind: type) -> bool:
    return any(_is_compiled_function(value) for base in kind.__mro__ for value in vars(base).values())


def _is_compiled_function(value: object) -> bool:
    if not isinstance(value, FunctionType | MethodType) or getattr(value, "_torchdynamo_disable", False):
        return False
    return eager_function(value) is not value


def eager_module(module: nn.Module) -> nn.Module:
    return cast(nn.Module, module._modules[_WRAPPED]) if _WRAPPED in module._modules else module


def eager_function(function: Callable[..., Any]) -> Callable[..., Any]:
    return getattr(function, "__dict__", {}).get("_torchdynamo_orig_callable", function)


def forget_compilation(module: nn.Module) -> None:
    for mark in _COMPILED_MARKS[1:]:
        if mark in vars(module):
            vars(module)[mark] = None


@contextmanager
def hook_on_every_module(hook: Callable[..., None]) -> Iterator[None]:
    """A forward hook that lives in torch, so no model holds it."""
    handle = nn.modules.module.register_module_forward_hook(hook, with_kwargs=True)
    try:
        yield
    finally:
        handle.remove()
        nn.modules.module._global_forward_hooks_with_kwargs.pop(handle.id, None)  # torch leaves this behind.


def packed_state(value: object) -> object:
    """The tensors of a quantised layer, which it keeps in an opaque object."""
    return value.__getstate__() if isinstance(value, torch.ScriptObject) else value


def has_vnni() -> bool:
    return bool(getattr(torch.cpu, "_is_vnni_supported", lambda: False)())


def int8_product(left: Tensor, right: Tensor, *, out: Tensor | None = None) -> Tensor:
    return torch._int_mm(left, right) if out is None else torch._int_mm(left, right, out=out)


def onednn_linear(vectors: Tensor, rows: Tensor, bias: Tensor | None) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(vectors, rows, bias, "none", [], "")


class WriteWatcher(TorchDispatchMode):
    """Tells ``before_write`` of each tensor that an operation is about to change."""

    def __init__(self, before_write: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._before_write = before_write

    def __torch_dispatch__(
        self, func: Any, types: object, args: Sequence[object] = (), kwargs: Mapping[str, object] | None = None
    ) -> object:
        kwargs = kwargs or {}
        for place, argument in enumerate(func._schema.arguments if func._schema.is_mutable else ()):
            if argument.alias_info is not None and argument.alias_info.is_write:
                value = args[place] if place < len(args) else kwargs.get(argument.name)
                for tensor in value if isinstance(value, list | tuple) else [value]:
                    if isinstance(tensor, Tensor):
                        self._before_write(tensor)
        return func(*args, **kwargs)


def restart_loader(loader: DataLoader[Any], **options: object) -> None:
    """Change a copy of a loader, which refuses that once it is made, and cut it off from the original's workers."""
    state = vars(loader)
    state |= options | {"_iterator": None, "persistent_workers": False, "in_order": True}
    if "next_iter_state" in state:  # torchdata would resume from the user's position.
        state |= {"next_iter_state": None, "_initial_iter_for_state_dict": False}


# Lightning


def is_trainer(value: object) -> bool:
    """In either namespace."""
    return hasattr(type(value), "_run_stage")


def trial_batches(trainer: "Trainer") -> int:
    """How many batches ``fast_dev_run`` allows, or 0 in a real run."""
    return int(trainer.fast_dev_run)  # type: ignore[attr-defined]


def train_loaders(trainer: "Trainer") -> object:
    return trainer.fit_loop._combined_loader


def pool_loaders(trainer: "Trainer", predicting: bool) -> object:
    """As Lightning rebuilt and numbers them."""
    return (trainer.predict_loop if predicting else trainer.test_loop)._combined_loader


def records_indices(loader: DataLoader[Any]) -> bool:
    # By name, for both namespaces. Its `seen_batch_indices` exists only once its loader has started.
    return type(loader.batch_sampler).__name__ == "_IndexBatchSamplerWrapper"


def batch_indices(loader: DataLoader[Any], batch_idx: int) -> list[Any]:
    """By number, because workers read ahead."""
    return list(loader.batch_sampler.seen_batch_indices[batch_idx])  # type: ignore[union-attr]


def users_batch_sampler(batch_sampler: Iterable[Any]) -> Iterable[Any]:
    return getattr(batch_sampler, "_batch_sampler", batch_sampler)


def users_sampler(sampler: Any) -> Any:
    """Without the wrapper that Lightning adds under DDP."""
    return getattr(getattr(sampler, "dataset", None), "_sampler", sampler)


def spawns_workers(trainer: "Trainer") -> bool:
    return type(trainer.strategy.launcher).__name__ == "_MultiProcessingLauncher"


def transfer(module: "LightningModule", batch: object, device: torch.device, dataloader_idx: int) -> object:
    """Run the batch hooks of the module, or of its Trainer's datamodule."""
    batch = module._on_before_batch_transfer(batch, dataloader_idx=dataloader_idx)
    return module._apply_batch_transfer_handler(batch, device=device, dataloader_idx=dataloader_idx)


def stand_in_trainer(trainer: "Trainer") -> "Trainer":
    """A Trainer that answers questions as the real one does, but has a stage of its own and logs nothing."""
    from pytorch_lightning.loggers.logger import DummyLogger

    stand_in = copy.copy(trainer)
    stand_in.state = copy.copy(trainer.state)
    stand_in._loggers = [DummyLogger() for _ in trainer.loggers]
    stand_in._accelerator_connector = copy.copy(trainer._accelerator_connector)
    stand_in._accelerator_connector.strategy = copy.copy(trainer.strategy)
    stand_in._data_connector = copy.copy(trainer._data_connector)
    stand_in._data_connector.trainer = stand_in
    stand_in._data_connector._datahook_selector = copy.copy(trainer._data_connector._datahook_selector)
    return stand_in


def attach(stand_in: "Trainer", module: "LightningModule") -> None:
    """Make ``module`` and the stand-in's datamodule the ones that its hooks run on."""
    module._trainer = stand_in
    stand_in.strategy._lightning_module = stand_in.strategy._model = module
    if (selector := stand_in._data_connector._datahook_selector) is not None:
        selector.model, selector.datamodule = module, stand_in.datamodule  # type: ignore[attr-defined]
