"""The phases of a run. Each draws its own batches, and gives their loss."""
