"""Score checkpoints, choose their defaults, and write reports."""
