"""Eight float32 values that kernels treat as one number, and the padded tables that hold them.

LLVM vectorises a loop only from about 32 elements up, and a short scan has fewer. ``Lanes`` supports ``+ - * /`` with
itself and with scalars. ``plain_lanes.py`` documents the functions, and ``internals/`` makes them fast.
"""

import math
from typing import Any

import numpy as np

from bids_sparsefod.solvers.kernels import internals, plain_lanes

if internals.ENABLED:
    from bids_sparsefod.solvers.kernels.internals import vector_lanes

_form: Any = vector_lanes if internals.ENABLED else plain_lanes
load, store, zeros, total = _form.load, _form.store, _form.zeros, _form.total
where_above, larger, largest, sqrt, exp = _form.where_above, _form.larger, _form.largest, _form.sqrt, _form.exp

WIDTH = plain_lanes.WIDTH
Lanes = Any  # For annotations: each form has its own type.

_CACHE_LINE = 16  # float32 values


def padded(size: int) -> int:
    """Round ``size`` up to whole lanes."""
    return -(-size // WIDTH) * WIDTH


def new_table(*shape: int) -> np.ndarray:
    """Return float32 zeros that start on a cache line, so that no lanes of a padded table straddle two."""
    size = math.prod(shape)
    memory = np.zeros(size + _CACHE_LINE, np.float32)
    first = -memory.ctypes.data // memory.itemsize % _CACHE_LINE
    return memory[first : first + size].reshape(shape)


def pad(values: np.ndarray) -> np.ndarray:
    """Return a float32 copy whose last axis is filled up to whole lanes with zeros."""
    result = new_table(*values.shape[:-1], padded(values.shape[-1]))
    result[..., : values.shape[-1]] = values
    return result
