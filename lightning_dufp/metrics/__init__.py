"""How early a ranking finds faults: pure functions, and torchmetrics classes over them."""

from lightning_dufp.metrics.classes import APFD, TRC
from lightning_dufp.metrics.functional import apfd, trc

__all__ = ["APFD", "TRC", "apfd", "trc"]
