"""Sheets to label, and the labels that come back in them."""
