"""Knows NumPy's values without importing NumPy, which `spdstream-client` does not install."""

import sys
from typing import Any

_BUILT_IN = frozenset((str, int, float, bool, type(None), tuple, list, dict))


def is_numpy(value: Any, *kinds: str) -> bool:
    """Whether `value` is of one of NumPy's classes `kinds`. It can be only if the caller has imported NumPy.

    >>> import numpy as np
    >>> is_numpy(np.int8(3), "integer", "bool_"), is_numpy(3, "integer")
    (True, False)
    """
    if type(value) in _BUILT_IN:
        return False
    numpy = sys.modules.get("numpy")
    return any(isinstance(value, getattr(numpy, kind, ())) for kind in kinds)
