"""Fitting one model to many curves."""
