"""What stands between us and the methods that a user's subclass writes."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from lightning_dufp.arrays import as_labels, as_layers, require_rows


def is_ours(method: object) -> bool:
    return str(getattr(method, "__module__", "")).startswith("lightning_dufp.")


def call_on_copies(method: Callable[..., Any], *arguments: Any) -> Any:
    """Other rankers read the same tensors, so a user's method gets copies. Ours change nothing, and need none."""
    return method(*(arguments if is_ours(method) else copied(arguments)))


def copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: copied(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [copied(part) for part in value]
    return value.clone() if isinstance(value, Tensor) else value


def converting(fit: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's ``fit``, so that it gets the same kinds of argument from any caller as from the callback."""
    signature = inspect.signature(fit)
    names = list(signature.parameters)[1:3]

    @functools.wraps(fit)
    def wrapper(self: Any, *args: Any, **options: Any) -> Any:
        given: list[Any] = list(args)
        places: list[tuple[Any, Any]] = [(given, at) for at in range(min(2, len(given)))]
        places += [(options, name) for name in names[len(given) :] if name in options]
        # What a subclass passes on to `super().fit` is its own affair.
        if type(self).fit is wrapper and len(places) == 2:
            (first, features), (second, labels) = places
            first[features], second[labels] = _converted(self, first[features], second[labels])
        result = fit(self, *given, **options)
        return self if result is None else result

    vars(wrapper)["converts"] = True
    return wrapper


def _converted(ranker: Any, features: Any, labels: Any) -> tuple[Any, Tensor]:
    truth = as_labels(labels)
    if features is None and not ranker.needs_features:
        return None, truth
    layers = [layer.float() for layer in as_layers(features)[: None if ranker.uses_earlier_layers else 1]]
    require_rows(len(layers[0]), truth, "`labels`")
    return layers if ranker.uses_earlier_layers else layers[0], truth.to(layers[0].device)
