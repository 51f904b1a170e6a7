"""One of the Triton kernels that Inductor writes: loading, interpreting and building it."""

import hashlib
import re
import runpy
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
import triton
import triton.language as tl
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.interpreter import ReduceOps, TensorHandle

_MOST_IN_A_BLOCK = 2**13
_NUMPY_NAMES = {"atan": "arctan", "pow": "power", "nearbyint": "rint", "isfinited": "isfinite"}
_SPELLED_OUT = {"rsqrt": lambda x: 1 / np.sqrt(x)}


class _Libdevice:
    """CUDA's maths library, which the interpreter lacks."""

    def __getattr__(self, name: str) -> Any:
        function = _SPELLED_OUT.get(name) or getattr(np, _NUMPY_NAMES.get(name, name), None)
        function = function or getattr(scipy.special, name)

        def call(*arguments: Any) -> Any:
            first = next(one for one in arguments if hasattr(one, "handle"))
            values = function(
                *[one.handle.data if hasattr(one, "handle") else one for one in arguments]
            )
            kind = tl.int1 if values.dtype == bool else first.dtype
            values = values if values.dtype == bool else values.astype(first.handle.data.dtype)
            whole = tl.block_type(kind, list(values.shape)) if first.type.is_block() else kind
            return tl.tensor(TensorHandle(values, kind), whole)

        return call


def _reduce_by_halves(self: ReduceOps, tensors: Any) -> list[Any]:
    """As a card does it. The interpreter's own way is a Python call for each element."""
    tensors, axis = self.unravel(tensors, self.axis)
    while tensors[0].handle.data.shape[axis] > 1:
        halves = [
            self.to_tensor(np.split(one.handle.data, 2, axis)[half], one.dtype)
            for half in (0, 1)
            for one in tensors
        ]
        combined = self.combine_fn.fn(*halves)
        tensors = combined if isinstance(combined, tuple) else (combined,)
    dropped = () if self.keep_dims else axis
    return [self.to_tensor(one.handle.data.squeeze(dropped), one.dtype) for one in tensors]


ReduceOps.generic_reduce = _reduce_by_halves


def save(source: str, folder: Path) -> Path:
    """Triton reads a kernel from its file. Its decorator, which would tune it, becomes `META`."""
    source = re.sub(r"@triton_heuristics\.\w+\(", "META = dict(", source)
    path = folder / f"kernel_{hashlib.sha256(source.encode()).hexdigest()[:12]}.py"
    path.write_text(source.replace("triton_helpers.set_driver_to_gpu()", ""))
    return path


def _load(path: Path) -> tuple[Any, dict[str, Any]]:
    found = runpy.run_path(str(path), run_name="triton_kernel")
    [name] = re.findall(r"^def (triton_\w+)", path.read_text(), re.MULTILINE)
    return found[name], found["META"]["triton_meta"]


class Interpreted:
    """Runs on CPU tensors. TRITON_INTERPRET must be set before Triton is imported."""

    def __init__(self, path: Path) -> None:
        self._function, meta = _load(path)
        self._function.fn.__globals__["libdevice"] = _Libdevice()
        self._names = list(meta["signature"])

    def run(self, *arguments: Any, stream: Any = None) -> None:
        given = dict(zip(self._names, arguments, strict=False))
        blocks, room = {}, _MOST_IN_A_BLOCK  # The interpreter's time goes by blocks.
        for name in reversed([name for name in self._names if name.endswith("BLOCK")]):
            size = given[f"{name.removesuffix('BLOCK').lower()}numel"]
            blocks[name] = min(room, triton.next_power_of_2(size))
            room //= blocks[name]
        grid = tuple(
            triton.cdiv(given[f"{axis}numel"], blocks.get(f"{axis.upper()}BLOCK", 1))
            for axis in "xyz"
            if f"{axis}numel" in given
        )
        with np.errstate(all="ignore"):
            self._function[grid](*arguments, **blocks)


def build(path: Path, architecture: int) -> bytes:
    """The machine code for a real card, such as 80 for sm_80. TRITON_INTERPRET must not be set."""
    function, meta = _load(path)
    block = 8 if "r0_numel" in meta["signature"] else 128
    blocks = {name: block for name in meta["signature"] if name.endswith("BLOCK")}
    source = ASTSource(function, meta["signature"], dict(meta["constants"]) | blocks)
    return triton.compile(source, target=GPUTarget("cuda", architecture, 32)).asm["cubin"]
