"""What a GPU refuses, and what makes the host wait for it."""

import functools
from typing import NamedTuple

import torch

from simulated.mps_gaps import MISSING

aten = torch.ops.aten

_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_TAKE_CPU_SCALARS = {aten.masked_fill, aten.masked_fill_, aten.fill_, *_INDEXING}
# They give a Python number or a shape that depends on values, or check for errors on the host.
_READS = {
    aten._local_scalar_dense,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten.bincount,
    aten._unique2,
    aten.unique_dim,
    aten.unique_consecutive,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._linalg_svd,
    aten.linalg_pinv,
}
_DOUBLE_TYPES = torch.float64, torch.complex128


class Traits(NamedTuple):
    """Of an operator, whatever its arguments."""

    is_composite: bool  # Made of other operators.
    launches: bool
    reads: bool
    writes: bool
    indexes: bool
    copies: bool  # Its second argument into its first, from any device.
    takes_cpu_scalars: bool
    runs_on_mps: bool


@functools.cache
def traits_of(op):
    family = op.overloadpacket
    is_free = op.is_view or "empty" in family.__name__ or family is aten._unsafe_view
    return Traits(
        is_composite=op.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd),
        launches=not is_free,
        reads=family in _READS or op is aten.repeat_interleave.Tensor,
        writes=op._schema.is_mutable,
        indexes=family in _INDEXING,
        copies=family is aten.copy_,
        takes_cpu_scalars=torch.Tag.pointwise in op.tags or family in _TAKE_CPU_SCALARS,
        runs_on_mps=op.name() not in MISSING,
    )


def check_cpu_tensors(op, on_cpu, indices, written):
    """A CPU tensor may serve as an index, as a scalar in arithmetic, or in a copy."""
    traits = traits_of(op)
    for tensor in on_cpu:
        is_index = any(tensor is index for index in indices)
        is_scalar = traits.takes_cpu_scalars and tensor.ndim == 0 and tensor is not written
        if not (is_index or is_scalar or traits.copies):
            raise RuntimeError(
                "Expected all tensors to be on the same device, but found at least two devices, "
                f"sim:0 and cpu, in {op}"
            )


def check_operator_for_mps(op):
    if not traits_of(op).runs_on_mps:
        raise NotImplementedError(f"The operator {op.name()} is not implemented for MPS")


def check_download_for_mps(dtype):
    if dtype in _DOUBLE_TYPES:  # The real one may give zeros instead.
        raise TypeError("MPS cannot move a tensor and widen it to float64 in one call")


def check_type_for_mps(dtype):
    if dtype in _DOUBLE_TYPES:
        raise TypeError(f"Cannot make an MPS tensor of {dtype}, as MPS does not support float64")
