"""Exact nearest-neighbour search within each class of a bank."""
