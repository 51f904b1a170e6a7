"""Machine-readable output."""

import json
import math
from typing import Any


def print_json(document: Any) -> None:
    """Print strict JSON, which has no NaN or infinity: those become null."""
    print(json.dumps(_finite(document), indent=2, allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
