"""Exact nearest-neighbour search within the classes of a bank. The rest of the package imports only these names."""

from lightning_dufp.search.backends import require_backend
from lightning_dufp.search.core import Index, Neighbours
from lightning_dufp.search.precision import full_precision
from lightning_dufp.search.rival import Radii

__all__ = ["Index", "Neighbours", "Radii", "full_precision", "require_backend"]
