"""Which data and weights make the bank."""
