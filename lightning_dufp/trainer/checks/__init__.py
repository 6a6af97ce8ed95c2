"""The evidence that a ranking carries: for its weights, its data, its rows and its logits."""
