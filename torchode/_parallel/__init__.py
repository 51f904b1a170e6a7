"""Spreading work over an executor."""
