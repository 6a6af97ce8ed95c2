"""The result of ranking a pool, and its files."""
