"""Reading features, logits and labels from a running model, with no knowledge of Lightning."""
