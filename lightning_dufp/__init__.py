"""Which of these unlabeled inputs did my classifier get wrong?

Names are imported on first use, because every Trainer loads our plugin and ``--help`` should answer at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lightning_dufp.bank.header import bank_info
    from lightning_dufp.callback import DuFPCallback
    from lightning_dufp.errors import DuFPError, DuFPWarning
    from lightning_dufp.labelling.labels import read_labels
    from lightning_dufp.labelling.sheet import write_sheet
    from lightning_dufp.metrics import APFD, TRC
    from lightning_dufp.rankers import DuFP, FusedDuFP
    from lightning_dufp.ranking.core import Ranking
    from lightning_dufp.reporting.page import write_report
    from lightning_dufp.review.core import Review

__version__ = "0.2.0"
__all__ = [
    "APFD",
    "TRC",
    "DuFP",
    "DuFPCallback",
    "DuFPError",
    "DuFPWarning",
    "FusedDuFP",
    "Ranking",
    "Review",
    "bank_info",
    "read_labels",
    "write_report",
    "write_sheet",
]
_HOMES = {
    "APFD": "metrics",
    "TRC": "metrics",
    "DuFP": "rankers",
    "DuFPCallback": "callback",
    "DuFPError": "errors",
    "DuFPWarning": "errors",
    "FusedDuFP": "rankers",
    "Ranking": "ranking.core",
    "Review": "review.core",
    "bank_info": "bank.header",
    "read_labels": "labelling.labels",
    "write_report": "reporting.page",
    "write_sheet": "labelling.sheet",
}

if not TYPE_CHECKING:  # Type checkers should still flag a misspelt name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
