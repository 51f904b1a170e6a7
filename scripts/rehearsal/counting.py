"""What a search would cost a GPU, counted while it runs on CPU tensors."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchode._backends import devices
from torchode._backends.kernels import switch

_WAITS = {"_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2"}
_DOWNLOADS = "cpu", "tolist", "numpy"  # For a CPU tensor, these reach no operator.


@contextlib.contextmanager
def as_on_a_gpu(free_bytes: float = 80e9) -> Iterator[None]:
    """Have torchode make every choice as it would for a CUDA device with so much free memory."""
    with (
        mock.patch.object(devices, "kind_of", _cuda),
        mock.patch.object(devices, "memory_limit", return_value=free_bytes),
        mock.patch.object(switch, "enabled", False),
    ):
        yield


def _cuda(device: torch.device) -> str:
    return "cuda"


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


class Counter(TorchDispatchMode):
    """Counts an operation that computes anything as one launch, which moves each tensor once."""

    def __init__(self, most_bytes: float = float("inf")) -> None:
        """Past `most_bytes` of live tensors, an operation fails as it would on a full card."""
        super().__init__()
        self.launches = self.bytes_moved = self.waits = self.live_bytes = self.peak_bytes = 0
        self._most_bytes = most_bytes
        self._storages: set[int] = set()
        self._depth, self._patches = 0, contextlib.ExitStack()
        self._downloaded: Any = None

    def __enter__(self) -> "Counter":
        if not self._depth:
            for name in _DOWNLOADS:
                counted = self._as_a_wait(getattr(Tensor, name))
                self._patches.enter_context(mock.patch.object(Tensor, name, counted))
        self._depth += 1
        return super().__enter__()

    def __exit__(self, *exception: Any) -> None:
        super().__exit__(*exception)
        self._depth -= 1
        if not self._depth:
            self._patches.close()

    def _as_a_wait(self, download: Callable[..., Any]) -> Callable[..., Any]:
        def counted(tensor: Tensor, **options: Any) -> Any:
            self.waits += tensor is not self._downloaded  # As in `tensor.cpu().numpy()`.
            self._downloaded = download(tensor, **options)
            return self._downloaded

        return counted

    def launch(self, arguments: Any) -> None:
        self.launches += 1
        sizes = (min(one.nbytes, one.untyped_storage().nbytes()) for one in _tensors(arguments))
        self.bytes_moved += sum(sizes)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        with self:  # Inference mode leaves composite operations whole.
            if (output := func.decompose(*args, **kwargs)) is not NotImplemented:
                return output
        output = func(*args, **kwargs)
        results = _tensors(output)
        self.waits += name in _WAITS
        free = func.is_view or "empty" in name or name == "_unsafe_view"
        if not free and any(result.numel() for result in results):
            self.launch((args, output))
        if not func.is_view:
            for result in results:
                self._hold(result.untyped_storage())
        return output

    def _hold(self, storage: Any) -> None:
        if storage._cdata in self._storages:
            return
        if self.live_bytes + storage.nbytes() > self._most_bytes:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        self._storages.add(storage._cdata)
        self.live_bytes += storage.nbytes()
        self.peak_bytes = max(self.peak_bytes, self.live_bytes)
        weakref.finalize(storage, self._release, storage._cdata, storage.nbytes())

    def _release(self, key: int, size: int) -> None:
        self._storages.discard(key)
        self.live_bytes -= size
