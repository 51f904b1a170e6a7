"""Benchmark functions and the suites of the papers, as batched, differentiable problems."""

from ._lookup import get, names, suite, suites

__all__ = ["get", "names", "suite", "suites"]
