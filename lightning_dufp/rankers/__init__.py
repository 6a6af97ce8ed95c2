"""DuFP and its peers: arrays in, a ``Ranking`` out, and a higher score for a likelier fault."""

from lightning_dufp.rankers.banked import BankRanker
from lightning_dufp.rankers.base import Ranker
from lightning_dufp.rankers.datis import DATIS
from lightning_dufp.rankers.dufp import DuFP
from lightning_dufp.rankers.fused import FusedDuFP
from lightning_dufp.rankers.nns import NNS
from lightning_dufp.rankers.softmax import DeepGini, Entropy, Margin, MaxP

__all__ = ["DATIS", "NNS", "BankRanker", "DeepGini", "DuFP", "Entropy", "FusedDuFP", "Margin", "MaxP", "Ranker"]
