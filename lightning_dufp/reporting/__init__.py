"""Figures, logs and the HTML page."""
