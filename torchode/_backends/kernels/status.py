"""Whether the kernels are in use. It does not import torch, for the command line."""

import importlib
import os
import sysconfig
from typing import Any


def _load() -> tuple[Any, str]:
    if os.environ.get("TORCHODE_KERNELS", "").strip().lower() in ("0", "false", "no", "off"):
        return None, "tensor code: TORCHODE_KERNELS turns the C kernels off"
    # Such a Python would crash on loading kernels that another one built in the same checkout.
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        return None, "tensor code: the C kernels need a Python that is not free-threaded"
    try:
        return importlib.import_module("torchode._backends.kernels._native"), "C kernels"
    except ImportError:
        return None, "tensor code: the C kernels are not built; install again with a C compiler"


native, DESCRIPTION = _load()
