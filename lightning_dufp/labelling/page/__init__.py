"""The labelling page. It imports no torch, so the command starts at once."""

from lightning_dufp.labelling.page.server import Server, serve

__all__ = ["Server", "serve"]
