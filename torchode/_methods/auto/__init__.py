"""The default method: descents, an evolution strategy and DE, taking turns."""

from torchode._methods.auto.method import Auto

__all__ = ["Auto"]
