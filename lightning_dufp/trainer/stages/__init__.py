"""The state of one call of a Trainer, and what happens at each of its hooks."""
