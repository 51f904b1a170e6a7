"""Measure torchode's speed and memory beside SciPy, pygmo and EvoX, all within one run.

Needs `pip install ".[bench]"`, and a machine that is otherwise idle.
"""

import argparse
import os
import platform

import torch
from speed import fresh_process, steady

from torchode._backends.devices import resolve_device

PARTS = {
    "peers": steady.peers,
    "scaling": steady.scaling,
    "memory": fresh_process.memory,
    "compile": fresh_process.compile_choice,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
    parser.add_argument("--device", default="cpu", help="such as cuda (default: cpu)")
    parser.add_argument("--repeats", type=int, default=7, help="of each steady-state timing")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    try:
        device = resolve_device(options.device)
        options.device = str(device)
        hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
        print(
            f"{hardware}, {platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}"
        )
        for part in options.parts or PARTS:
            print(f"\n{PARTS[part].__doc__}\n")
            PARTS[part](options)
    except (ImportError, ValueError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
