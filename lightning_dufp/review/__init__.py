"""Labels for one pool, the picks that learn from them, and the estimate of its faults."""
