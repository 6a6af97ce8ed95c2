"""Scoring the pool as it streams."""
