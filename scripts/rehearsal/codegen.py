"""Having Inductor write CUDA code for a graph of CPU tensors, and running what it writes."""

import functools
import types
from collections.abc import Callable
from typing import Any

import torch
import torch._inductor.scheduler
import torch.utils._triton
from torch._dynamo.device_interface import CudaInterface
from torch._inductor import compile_fx
from torch._inductor.graph import GraphLowering
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map_only

_CUDA = torch.device("cuda", 0)
_CARD = types.SimpleNamespace(  # An A100.
    name="A100",
    gcnArchName="",
    major=8,
    minor=0,
    multi_processor_count=108,
    regs_per_multiprocessor=65536,
    max_threads_per_multi_processor=2048,
    max_threads_per_block=1024,
    shared_memory_per_block=49152,
    warp_size=32,
    total_memory=40 * 2**30,
    L2_cache_size=40 * 2**20,
)
# The generated Python that launches the kernels, and the same for CPU tensors.
_ON_THE_CPU = {
    "async_compile.triton(": "make_kernel(",
    "async_compile.wait(globals())": "",
    "with torch.cuda._DeviceGuard(0):": "if True:",
    "torch.cuda.set_device(0)": "pass",
    "get_raw_stream(0)": "0",
    "empty_strided_cuda(": "make_buffer(",
    "device(type='cuda', index=0)": "device(type='cpu')",
}


@functools.cache
def _pretend_to_have_a_card() -> None:
    torch.utils._triton.has_triton = torch._inductor.scheduler.has_triton = lambda *_, **__: True
    torch.utils._triton.triton_hash_with_backend = lambda: "none"
    torch.cuda.get_device_properties = lambda *_, **__: _CARD
    torch.cuda.get_device_capability = lambda *_, **__: (_CARD.major, _CARD.minor)
    torch.cuda.current_device = lambda: 0
    torch.cuda._lazy_init = lambda: None
    torch._C._ensureCUDADeviceGuardSet()
    # The operator's own binding would ask for the card, even for a fake tensor.
    torch.Tensor.__invert__ = lambda tensor: torch.bitwise_not(tensor)
    if not torch.version.cuda:
        torch._C._cuda_getCurrentRawStream = None
    for interface in CudaInterface, CudaInterface.Worker:
        interface.get_device_properties = staticmethod(lambda *_: _CARD)
    CudaInterface.get_compute_capability = staticmethod(lambda *_: 80)


def _lower_for_cuda(graph: torch.fx.GraphModule, inputs: list[Any], **options: Any) -> Any:
    fake_mode = torch._guards.detect_fake_mode(inputs)

    def move(tensor: torch.Tensor) -> torch.Tensor:
        with fake_mode:
            return torch.empty_strided(
                tensor.shape, tensor.stride(), dtype=tensor.dtype, device=_CUDA
            )

    for node in graph.graph.nodes:
        if "device" in node.kwargs:
            node.update_kwarg("device", _CUDA)
        if "val" in node.meta:
            node.meta["val"] = tree_map_only(torch.Tensor, move, node.meta["val"])
    graph.recompile()
    return compile_fx.compile_fx_inner(graph, tree_map_only(torch.Tensor, move, inputs), **options)


def _make_buffer(shape: Any, strides: Any, dtype: torch.dtype) -> torch.Tensor:
    """Zeros are valid indices, for a rehearsal whose kernels compute nothing."""
    buffer = torch.empty_strided(shape, strides, dtype=dtype)
    with _disable_current_modes():  # A card would launch nothing here.
        return buffer.zero_()


def compile_for_cuda(
    graph: torch.fx.GraphModule,
    inputs: list[Any],
    options: dict[str, Any],
    make_kernel: Callable[[str], Any],
) -> Callable[..., Any]:
    """Like `torch._inductor.compile`. `make_kernel(source)` gives what has a `run` method."""
    _pretend_to_have_a_card()

    def load(lowering: GraphLowering) -> types.ModuleType:
        source = lowering.codegen()[0].value
        for on_cuda, on_cpu in _ON_THE_CPU.items():
            source = source.replace(on_cuda, on_cpu)
        module = types.ModuleType("launcher")
        module.__file__ = lowering.cache_path = __file__
        module.make_kernel = lambda name, source, **_: make_kernel(source)
        module.make_buffer = _make_buffer
        exec(source, vars(module))
        lowering.cache_key, lowering.cache_linemap = "none", []
        return module

    GraphLowering.compile_to_module = load
    # The caches are keyed by the CPU's graph, and tuning would need the card.
    options = options | {"triton.autotune_at_compile_time": False, "force_disable_caches": True}
    with torch._functorch.config.patch(enable_autograd_cache=False):
        return compile_fx.compile_fx(graph, inputs, _lower_for_cuda, config_patches=options)
