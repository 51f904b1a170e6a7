"""Parameters that all curves share.

J' J of the joint fit is an arrow: a block for each curve, and a border for the shared parameters.
As in bundle adjustment (Triggs et al. 2000, "Bundle adjustment: a modern synthesis"), each curve's
own parameters are eliminated, so the time is linear in the number of curves.
"""
