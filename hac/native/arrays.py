"""The arrays in which a kernel keeps its state."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def named_arrays(data: Any, prefix: str) -> dict[str, Any]:
    """The arrays in nested tuples and dictionaries, by their dotted names."""
    if isinstance(data, np.ndarray):
        return {prefix: data}
    if isinstance(data, tuple):
        data = dict(zip(getattr(data, "_fields", range(len(data))), data, strict=True))
    if not isinstance(data, Mapping):
        return {}
    return {
        key: a for name, item in data.items() for key, a in named_arrays(item, f"{prefix}.{name}").items()
    }
