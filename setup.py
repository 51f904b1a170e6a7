"""Builds the C kernels. If that fails the install goes on, and the tensor code runs instead."""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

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


class BuildKernels(build_ext):
    """Chooses the flags by the compiler, which on Windows may be MSVC or MinGW's GCC."""

    def build_extension(self, extension: Extension) -> None:
        is_msvc = self.compiler.compiler_type == "msvc"
        extension.extra_compile_args = MSVC_FLAGS if is_msvc else FLAGS
        super().build_extension(extension)


KERNELS = Extension(
    "torchode._backends.kernels._native",
    sources=sorted(path.as_posix() for path in FOLDER.glob("*.c")),
    depends=sorted(path.as_posix() for path in FOLDER.glob("*.h")),
    define_macros=[("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=True,
    optional=True,
)

if sysconfig.get_config_var("Py_GIL_DISABLED"):
    setup()  # Free-threaded Python lacks the stable ABI that the kernels are written for.
else:
    setup(
        ext_modules=[KERNELS],
        cmdclass={"build_ext": BuildKernels},
        options={"bdist_wheel": {"py_limited_api": "cp311"}},
    )
