"""Objectives and checks that several test files share."""

import torch

from torchode._methods import METHODS

ALL_METHODS = list(METHODS)
FIELDS = ("x", "fun", "nfev", "nit", "status", "success", "violation")


def sphere(x):
    return (x - 1).square().sum(-1)


def squares(x):
    return x.square().sum(-1)


def bumpy(x):
    return (x.square() - 3 * torch.cos(3 * x)).sum(-1)


def box(dim, edge=5):
    return [(-edge, edge)] * dim


def assert_same(result, other, rows=slice(None)):
    """`other` is, bit for bit, these rows of `result`."""
    for field in FIELDS:
        assert torch.equal(getattr(result, field)[rows], getattr(other, field)), field


class Spy:
    """An objective that keeps every batch of points it was given."""

    def __init__(self, function, fail_at=None, error=KeyboardInterrupt):
        self.function, self.fail_at, self.error, self.seen = function, fail_at, error, []

    def __call__(self, x, *data):
        if len(self.seen) == self.fail_at:
            raise self.error("on purpose")
        self.seen.append(x.detach().clone())
        return self.function(x, *data)

    @property
    def points(self):
        return torch.cat([x.reshape(-1, x.shape[-1]) for x in self.seen])


def distance(x, centre):
    return (x - centre[:, None]).square().sum(-1)


def beyond(x, centre):
    """Constraints that keep the last coordinate half a unit above its centre."""
    return centre[:, None, -1:] + 0.5 - x[..., -1:]
