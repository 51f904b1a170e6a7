"""Rehearsing the GPU's path on a CPU, for the tests and for `scripts/benchmark.py launches`.

`counting` needs only torch. The rest needs Triton, reaches deep into PyTorch's compiler, and
changes its process for good.
"""
