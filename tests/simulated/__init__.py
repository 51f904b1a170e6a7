"""A GPU without a GPU: a device named "sim", whose tensors hold real values on the CPU.

It refuses what a GPU refuses, and counts what a GPU would wait for. It shows nothing of a GPU's
speed, rounding or compiled kernels.
"""

from simulated.backend import install
from simulated.tensor import counting

__all__ = ["counting", "install"]
