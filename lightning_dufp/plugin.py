"""Attaches the callback to any Trainer when ``LIGHTNING_DUFP_CONFIG`` names a YAML file of its arguments.

Every Trainer in the environment imports this module, so it imports nothing heavy until the variable is set.
"""

import importlib.util
import inspect
import os
import pkgutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning_dufp.errors import DuFPError

if TYPE_CHECKING:
    from lightning_dufp.rankers import Ranker

VARIABLE = "LIGHTNING_DUFP_CONFIG"


def callbacks_from_environment() -> list[Any]:
    if not (path := os.environ.get(VARIABLE)):
        return []
    import yaml

    from lightning_dufp.callback import DuFPCallback

    try:
        arguments = yaml.safe_load(Path(path).read_bytes())
        arguments = {} if arguments is None else arguments
        if not isinstance(arguments, dict):
            raise DuFPError("it must map the callback's arguments to their values, as in `reference: validation`")
        allowed = list(inspect.signature(DuFPCallback).parameters)
        if unknown := [name for name in arguments if name not in allowed]:
            raise DuFPError(f"{unknown} are not arguments of DuFPCallback. Choose from {allowed}")
        return [DuFPCallback(**{name: _value(name, value) for name, value in arguments.items()})]
    except (OSError, yaml.YAMLError, ValueError, TypeError, ImportError, AttributeError) as error:
        raise DuFPError(f"{VARIABLE} names {path}, which cannot be used: {error}") from None


def _value(name: str, value: Any) -> Any:
    if value is not None and name == "ranker":
        return _ranker(value)
    if name == "compare":
        return [_ranker(entry) for entry in (value if isinstance(value, list) else [value])]
    return pkgutil.resolve_name(value) if name in ("forward", "preview") and value else value


def _ranker(entry: object) -> "Ranker":
    """One of our rankers by its name, or any ranker by ``class_path`` and ``init_args``, as LightningCLI has them."""
    from jsonargparse import ArgumentError, ArgumentParser

    from lightning_dufp import rankers

    entry = entry if isinstance(entry, dict) else {"class_path": entry}
    ours = [name for name in rankers.__all__ if not inspect.isabstract(getattr(rankers, name))]
    path = str(entry.get("class_path"))
    module, _, name = path.rpartition(".")
    if name in ours and not _is_other_package(module.partition(".")[0]):
        path = f"{rankers.__name__}.{name}"
    elif not module or set(entry) - {"class_path", "init_args", "dict_kwargs"}:
        raise DuFPError(
            f"a ranker is one of {ours}, or has a `class_path` such as my_module.MyRanker, and perhaps `init_args`; "
            f"{entry} is neither"
        )
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(rankers.Ranker, "ranker", required=True, fail_untyped=False)
    try:
        parsed = parser.parse_object(
            {"ranker": entry | {"class_path": path, "init_args": entry.get("init_args") or {}}}
        )
        # Its name before jsonargparse 4.49 was `instantiate_classes`.
        return (getattr(parser, "instantiate", None) or parser.instantiate_classes)(parsed).ranker
    except (ArgumentError, ValueError) as error:
        raise DuFPError(f"the ranker {path} cannot be built. {error}") from None


def _is_other_package(name: str) -> bool:
    return name not in ("", __package__) and (name in sys.modules or importlib.util.find_spec(name) is not None)
