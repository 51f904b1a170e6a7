"""The engine's speed and memory, beside SciPy, pygmo, EvoX and an earlier torchode."""

import argparse
import os
import platform

import torch

from benchmarks.speed import commands, fresh_process, launches, report, steady
from torchode._backends.devices import resolve_device
from torchode._backends.kernels.status import DESCRIPTION

PARTS = {
    "readme": commands.readme,
    "peers": steady.peers,
    "engine": commands.engine,
    "busy": commands.busy,
    "table4": commands.table4,
    "scaling": steady.scaling,
    "memory": fresh_process.memory,
    "compile": fresh_process.compile_choice,
    "launches": launches.launches,
    "report": report.report,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (default: all)")
    add("--device", default="cpu", help="such as cuda or mps, for which the default part is report")
    add("--trials", type=int, default=1000, help="for report")
    add("--evals", type=int, default=10_000, help="for report")
    add("--repeats", type=int, default=7, help="of each timing; long ones take at most 3")
    add("--eager", action="store_true", help="for peers: leave out all that must be compiled")
    add("--against", default="0c9ca91", metavar="COMMIT", help="for engine and table4")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    try:
        device = resolve_device(options.device)
    except ValueError as error:
        parser.error(str(error))
    options.device = str(device)
    hardware = DESCRIPTION if device.type == "cpu" else report.name_of(device)
    print(f"{hardware}, {platform.machine()}, {os.cpu_count()} cores, torch {torch.__version__}")
    for part in options.parts or (PARTS if device.type == "cpu" else ["report"]):
        print(f"\n{PARTS[part].__doc__}\n", flush=True)
        PARTS[part](options)
