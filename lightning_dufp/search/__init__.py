"""Exact nearest-neighbour search within the classes of a bank. The rest of the package imports only these names."""

from lightning_dufp.search.backends.choice import explain_backend, require_backend
from lightning_dufp.search.index import Index, Neighbours, Radii
from lightning_dufp.search.precision import full_precision

__all__ = ["Index", "Neighbours", "Radii", "explain_backend", "full_precision", "require_backend"]
