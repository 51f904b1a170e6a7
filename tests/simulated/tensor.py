"""The device's tensors. Each wraps a CPU tensor, on which every operator really runs."""

import contextlib
import dataclasses

import torch

from simulated import rules

_COMPOSITE = torch.DispatchKey.CompositeImplicitAutograd
_CPU = torch.device("cpu")


@dataclasses.dataclass
class Counts:
    launches: int = 0  # Operators that compute something.
    reads: int = 0  # By the host.
    uploads: int = 0  # They wait too, since the host's memory is not pinned.

    @property
    def waits(self):
        return self.reads + self.uploads


_open_counts = []


@contextlib.contextmanager
def counting():
    """The `Counts` of what the device does meanwhile."""
    _open_counts.append(Counts())
    try:
        yield _open_counts[-1]
    finally:
        _open_counts.pop()


class SimulatedTensor(torch.Tensor):
    as_on_mps = False
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        if cls.as_on_mps:
            rules.check_type_for_mps(held.dtype)
        layout = held.shape, held.stride(), held.storage_offset()
        with torch._C._InferenceMode(held.is_inference()):  # A view must be of its base's kind.
            self = cls._make_wrapper_subclass(cls, *layout, dtype=held.dtype, device="sim:0")
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        # In inference mode, `item` and `to` arrive whole, which would hide their reads.
        if rules.traits_of(op).is_composite:
            return op._op_dk(_COMPOSITE, *args, **(kwargs or {}))
        return run(op, *args, **(kwargs or {}))

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:  # PyTorch's own refusal, which torchode can tell from a user's `raise`.
            torch.empty(0, device="meta").numpy()
        return self.detach().cpu().numpy()

    def __repr__(self):
        return f"{self.held!r} on sim:0"

    def __format__(self, specification):
        return format(self.detach().cpu(), specification)

    def __reduce_ex__(self, protocol):
        return SimulatedTensor, (self.held,)


def run(op, *args, **kwargs):
    """Apply the device's rules, count, and let the CPU compute."""
    traits, on_cpu = rules.traits_of(op), []
    held_args = _unwrapped(args, on_cpu)
    held_kwargs = {name: _unwrapped(value, on_cpu) for name, value in kwargs.items()}
    written = kwargs.get("out", args[0]) if traits.writes else None
    indices = [index for index in args[1] if index is not None] if traits.indexes else []
    ends_on_cpu = written.is_cpu if traits.copies else kwargs.get("device") == _CPU
    downloads = ends_on_cpu and (traits.copies or op is torch.ops.aten._to_copy.default)

    rules.check_cpu_tensors(op, on_cpu, indices, written)
    if SimulatedTensor.as_on_mps:
        rules.check_operator_for_mps(op)
        if downloads:
            rules.check_download_for_mps(written.dtype if traits.copies else kwargs.get("dtype"))
    for counts in _open_counts:
        masks = any(index.dtype == torch.bool and not index.is_cpu for index in indices)
        counts.launches += traits.launches
        counts.reads += traits.reads or downloads or masks
        counts.uploads += args[1].is_cpu if traits.copies else any(one.is_cpu for one in indices)

    if "device" in held_kwargs:
        held_kwargs["device"] = _CPU
    result = op(*held_args, **held_kwargs)
    if ends_on_cpu:
        return result
    if isinstance(written, SimulatedTensor) and result is written.held:
        if written.shape != result.shape:
            raise NotImplementedError(f"{op} changes a shape in place, which cannot be simulated")
        return written
    return _wrapped(result)


def _unwrapped(argument, on_cpu):
    """Tensors that are not on the device are added to `on_cpu`."""
    if type(argument) in (tuple, list):
        return [_unwrapped(item, on_cpu) for item in argument]
    if isinstance(argument, SimulatedTensor):
        return argument.held
    if isinstance(argument, torch.Tensor):
        on_cpu.append(argument)
    return argument


def _wrapped(result):
    if isinstance(result, tuple | list):
        return type(result)(map(_wrapped, result))
    return SimulatedTensor(result) if isinstance(result, torch.Tensor) else result
