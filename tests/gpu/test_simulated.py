"""The tests that take a device, on the simulated one. It needs a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch.utils.backend_registration

ROOT = Path(__file__).parents[2]
FILES = sorted(path.name for path in (ROOT / "tests" / "devices").glob("test_*.py"))
RUNS = [(file, name) for file in FILES for name in ("sim", "sim-mps")]
RUNS.remove(("test_counts.py", "sim"))  # The other differs only in a few stand-ins.

pytestmark = pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this PyTorch cannot register a device from Python",
)


@pytest.mark.slow
@pytest.mark.parametrize(("file", "name"), RUNS)
def test_the_device_agrees_with_the_cpu(file, name):
    command = sys.executable, "-m", "pytest", "-q", "--device", name, f"tests/devices/{file}"
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:]
    assert " passed" in done.stdout
