"""Labelled reference features, and their file."""
