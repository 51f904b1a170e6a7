"""The default method: restarts of an evolution strategy and of DE, taking turns."""

from torchode._methods.auto.method import Auto

__all__ = ["Auto"]
