"""CMA-ES: the strategy, which `auto` uses too, and the method that restarts it."""

from torchode._methods.cmaes.method import CMAES

__all__ = ["CMAES"]
