"""DE whose individuals are local minima."""

from torchode._methods.memetic.method import Memetic

__all__ = ["Memetic"]
