"""Searches that compare a query with every row of a class, on any device."""
