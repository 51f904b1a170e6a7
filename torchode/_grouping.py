"""Telling which trials have ended at the same point."""

import numpy as np


def leaders_of(x: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For points x (n, D), best first: the row of the first that has each within its reach, (n,).

    This is the leader algorithm of Hartigan (1975), "Clustering algorithms". A point's `reach`
    (n, D) is a distance along each coordinate.
    """
    leaders = np.full(len(x), -1)
    if not len(x):
        return leaders
    # Only neighbours along one coordinate are compared, so many distinct points stay quick.
    axis = (np.ptp(x, axis=0) / reach.max(0).clip(min=np.finfo(x.dtype).tiny)).argmax()
    order = x[:, axis].argsort()
    firsts = x[order, axis].searchsorted(x[:, axis] - reach[:, axis], "left")
    lasts = x[order, axis].searchsorted(x[:, axis] + reach[:, axis], "right")
    for row in range(len(x)):
        if leaders[row] < 0:
            neighbours = order[firsts[row] : lasts[row]]
            neighbours = neighbours[leaders[neighbours] < 0]
            is_within = (abs(x[neighbours] - x[row]) <= reach[row]).all(1)
            leaders[neighbours[is_within]] = row
    return leaders
