"""Checkpoints, and the state that `Optimizer` hands out."""
