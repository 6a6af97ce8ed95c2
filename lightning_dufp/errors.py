"""The package's one error and one warning."""

import logging
import warnings

log = logging.getLogger("lightning_dufp")


class DuFPError(ValueError):
    """Bad input, or a set-up in which the ranking could be wrong. The message names the cause and the cure."""


class DuFPWarning(UserWarning):
    """Something was left out or could not be done; what is returned is still right."""


def warn(message: str) -> None:
    warnings.warn(message, DuFPWarning, stacklevel=3)


def missing_extra(what: str, extra: str) -> DuFPError:
    return DuFPError(f"{what} needs a package that is not installed. Install lightning-dufp with its [{extra}] extra.")
