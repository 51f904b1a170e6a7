"""Advancing trials, and nothing else."""
