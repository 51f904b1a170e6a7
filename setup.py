"""Builds the C kernels. If that fails the install goes on, and the tensor code runs instead."""

import sys
from pathlib import Path

from setuptools import Extension, setup

FOLDER = Path("torchode/_backends/kernels/c")
# Fusing a product with a sum would round differently from PyTorch, which the kernels must match.
FLAGS = [
    "-std=c11",
    "-O3",
    "-g0",
    "-ffp-contract=off",
    "-fno-fast-math",
    "-fno-trapping-math",
    "-fno-wrapv",
]
MSVC_FLAGS = ["/std:c11", "/O2", "/fp:precise"]

setup(
    ext_modules=[
        Extension(
            "torchode._backends.kernels._native",
            sources=sorted(path.as_posix() for path in FOLDER.glob("*.c")),
            depends=sorted(path.as_posix() for path in FOLDER.glob("*.h")),
            define_macros=[("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=MSVC_FLAGS if sys.platform == "win32" else FLAGS,
            py_limited_api=True,
            optional=True,
        )
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
