"""How a run speaks: once for all processes, and without ever stopping what it need not stop."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pytorch_lightning import Trainer

from lightning_dufp.errors import DuFPError, DuFPWarning, log, warn


class _Relay(logging.Handler):
    def __init__(self, trainer: Trainer) -> None:
        super().__init__()
        self._speaks = trainer.is_global_zero
        namespace = next(kind.__module__ for kind in reversed(type(trainer).__mro__) if kind is not object)
        self._lightning = logging.getLogger(namespace.split(".trainer")[0])

    def emit(self, record: logging.LogRecord) -> None:
        if self._speaks:
            self._lightning.info(record.getMessage())


@contextmanager
def speaking_once(trainer: Trainer) -> Iterator[None]:
    """Only process 0 warns. It informs through Lightning's own log handlers, at Lightning's level."""
    if any(isinstance(handler, _Relay) for handler in log.handlers):
        yield
        return
    relay, level, propagate = _Relay(trainer), log.level, log.propagate
    log.addHandler(relay)
    log.setLevel(level or logging.INFO)
    log.propagate = False
    try:
        if trainer.is_global_zero:
            yield
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DuFPWarning)
                yield
    finally:
        log.removeHandler(relay)
        log.setLevel(level)
        log.propagate = propagate


def warn_safely(message: str) -> None:
    """Where warnings are errors, this one is logged."""
    try:
        warn(message)
    except DuFPWarning:
        with suppress(Exception):
            logging.getLogger("py.warnings").warning(message)


def describe(error: BaseException) -> str:
    """As a sentence that another can follow."""
    text = str(error) if isinstance(error, DuFPError | DuFPWarning) else f"{type(error).__name__}: {error}"
    return text if text.rstrip().endswith((".", "?", "!")) else f"{text.rstrip()}."


@contextmanager
def only_warning(what: str, cure: str = "") -> Iterator[None]:
    try:
        yield
    except Exception as error:
        warn_safely(f"DuFP could not {what}. {describe(error)} {cure}".strip())
