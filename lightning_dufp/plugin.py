"""Attaches the callback to any Trainer when ``LIGHTNING_DUFP_CONFIG`` names a YAML file of its arguments.

Every Trainer in the environment imports this module, so it imports nothing heavy until the variable is set.
"""

import inspect
import os
import pkgutil
from pathlib import Path
from typing import Any

from lightning_dufp.errors import DuFPError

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


def _ranker(entry: Any) -> Any:
    """A ranker's name, or ``class_path`` and ``init_args`` as LightningCLI has them."""
    from lightning_dufp import rankers

    entry = entry if isinstance(entry, dict) else {"class_path": entry}
    names = [name for name in rankers.__all__ if name != "Ranker"]
    name = str(entry.get("class_path")).rpartition(".")[2]
    if name not in names or set(entry) - {"class_path", "init_args"}:
        raise DuFPError(f"a ranker is one of {names}, or has `class_path` and `init_args`; {entry} is neither")
    settings = dict(entry.get("init_args") or {})
    return getattr(rankers, name)(**{key: _number(value) for key, value in settings.items()})


def _number(value: Any) -> Any:
    """PyYAML reads ``1e-3`` as text."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value
