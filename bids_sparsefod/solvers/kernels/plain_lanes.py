"""Lanes in plain Python, with their bounds checked. This form says what each operation means.

It runs under NUMBA_DISABLE_JIT, and numba compiles it, to slower code, where ``internals/`` is untested.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

WIDTH = 8
LOWEST_EXPONENT = -40  # of two, in exp. Far below any use, yet squares stay clear of slow subnormal numbers.

_FLOAT32_BYTES = 4
_jitable = register_jitable(error_model="numpy")


class Lanes(NamedTuple):
    """Immutable, as a number is: ``+=`` leaves other names for the same lanes alone."""

    a: np.float32
    b: np.float32
    c: np.float32
    d: np.float32
    e: np.float32
    f: np.float32
    g: np.float32
    h: np.float32


Lanes.__array_ufunc__ = None  # type: ignore[attr-defined]  # Or a NumPy scalar on the left would make an array.


def _is_lanes(kind: Any) -> bool:
    return isinstance(kind, types.NamedUniTuple) and kind.instance_class is Lanes


@_jitable
def _broadcast(scalar: Any) -> Lanes:
    x = np.float32(scalar)
    return Lanes(x, x, x, x, x, x, x, x)


def _as_lanes(value: Any) -> Lanes:
    return value if isinstance(value, Lanes) else _broadcast(value)


overload(_as_lanes)(lambda value: (lambda value: value) if _is_lanes(value) else lambda value: _broadcast(value))


def _lanewise(function: Callable[[Any, Any], Any]) -> Any:
    """Extend a function of two float32 values to lanes and scalars."""

    def apply(left: Any, right: Any) -> Lanes:
        x, y = _as_lanes(left), _as_lanes(right)
        a, b, c, d = function(x.a, y.a), function(x.b, y.b), function(x.c, y.c), function(x.d, y.d)
        return Lanes(a, b, c, d, function(x.e, y.e), function(x.f, y.f), function(x.g, y.g), function(x.h, y.h))

    apply.__qualname__ = f"lanewise_{function.__name__}"  # numba's symbols are made of it.
    return _jitable(apply)


def _define_operator(name: str) -> None:
    apply = _lanewise(getattr(operator, name))
    setattr(Lanes, f"__{name}__", apply)
    setattr(Lanes, f"__r{name}__", lambda right, left: apply(left, right))
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        overload(function, strict=False, jit_options={"error_model": "numpy"})(
            lambda left, right: apply if _is_lanes(left) or _is_lanes(right) else None
        )


for _name in ("add", "sub", "mul", "truediv"):
    _define_operator(_name)

_is_above = _lanewise(_jitable(lambda left, right: np.float32(left > right)))
_keep_if = _lanewise(_jitable(lambda value, condition: value if condition else np.float32(0)))
_root = _lanewise(_jitable(lambda value, _: np.sqrt(value)))
_exp_above = _lanewise(_jitable(lambda value, lowest: np.exp(value if value > lowest else lowest)))


@_jitable
def _check(table: np.ndarray, row: int, start: int) -> None:
    if table.dtype.kind != "f" or table.itemsize != _FLOAT32_BYTES or not table.flags.c_contiguous:
        raise TypeError("Lanes need a contiguous float32 table.")
    if not (0 <= row < table.shape[0] and 0 <= start <= table.shape[1] - WIDTH):
        raise IndexError("These lanes (row, start, the table's shape) are out of bounds:", row, start, table.shape)


@_jitable
def load(table: np.ndarray, row: int, start: int) -> Lanes:
    """Return ``table[row, start : start + WIDTH]`` of a padded, contiguous float32 table."""
    _check(table, row, start)
    x = table[row, start:]
    return Lanes(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7])


@_jitable
def store(table: np.ndarray, row: int, start: int, value: Any) -> None:
    """Write what :func:`load` reads."""
    _check(table, row, start)
    for lane, entry in enumerate(_as_lanes(value)):
        table[row, start + lane] = entry


@_jitable
def zeros() -> Lanes:
    return _broadcast(0)


@_jitable
def total(value: Any) -> np.float32:
    """Return the sum of the lanes."""
    a, b, c, d, e, f, g, h = _as_lanes(value)
    return ((a + e) + (c + g)) + ((b + f) + (d + h))


@_jitable
def where_above(left: Any, right: Any, if_above: Any, otherwise: Any) -> Lanes:
    """Return ``np.where(left > right, if_above, otherwise)``."""
    above = _is_above(left, right)
    return _keep_if(if_above, above) + _keep_if(otherwise, 1 - above)


@_jitable
def larger(left: Any, right: Any) -> Lanes:
    return where_above(left, right, left, right)


@_jitable
def largest(values: Lanes, places: Lanes) -> tuple[np.float32, int]:
    """Return the largest of the values, and its lane's number plus that lane of ``places``."""
    best = 0
    for lane in (4, 2, 6, 1, 5, 3, 7):  # Ties fall as in a vector that is folded in halves.
        best = lane if values[lane] > values[best] else best
    return values[best], int(places[best]) + best


@_jitable
def sqrt(value: Any) -> Lanes:
    return _root(value, 0)


@_jitable
def exp(value: Any) -> Lanes:
    """Return the exponential of values up to 80, within 5e-6 of its size, and at least 2^LOWEST_EXPONENT."""
    return _exp_above(value, LOWEST_EXPONENT * np.log(2))
