"""The callback's work inside a Trainer."""
