"""The functions of ``plain_lanes.py`` as LLVM's vector instructions, with no check of bounds."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from bids_sparsefod.solvers.kernels.plain_lanes import LOWEST_EXPONENT, WIDTH

intrinsic: Callable[[Any], Any] = extending.intrinsic  # Its functions are called without their first argument.

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)
_FUSED = ("contract",)
_POWER_OF_TWO = (1.3400432e-3, 9.6760364e-3, 5.5503272e-2, 2.4022107e-1, 6.9314719e-1, 1.0)  # 2^x where |x| <= 0.5
_MANTISSA_BITS = 23


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, _FLOATS)


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(_INTEGERS, order))


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    return _shuffle(builder, builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0)), [0] * WIDTH)


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Turn ``emit(builder, *lanes)`` into numba's form, spreading scalar arguments over all lanes."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_as_lanes(context, builder, *pair) for pair in zip(signature.args, values, strict=True)))

    return lower


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    def result_type(left: Any, right: Any) -> Any:
        numeric = all(kind == _LANES or isinstance(kind, types.Number) for kind in (left, right))
        return _LANES if numeric and _LANES in (left, right) else None

    type_callable(function)(lambda context: result_type)
    lower = _lowering(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=_FUSED))
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(lower)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, f"i{_name}"), _instruction)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any, start: Any) -> Any:
    view = context.make_array(kind)(context, builder, array)
    return builder.bitcast(cgutils.get_item_pointer(context, builder, kind, view, [row, start]), _FLOATS.as_pointer())


def _is_table(kind: Any) -> bool:
    return isinstance(kind, types.Array) and (kind.dtype, kind.ndim, kind.layout) == (types.float32, 2, "C")


@intrinsic
def load(typing: Any, table: Any, row: Any, start: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, table, *values), align=4)

    return (_LANES(table, types.intp, types.intp), lower) if _is_table(table) else None


@intrinsic
def store(typing: Any, table: Any, row: Any, start: Any, value: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, table, *values[:3])
        builder.store(_as_lanes(context, builder, value, values[3]), address, align=4)

    return (types.none(table, types.intp, types.intp, value), lower) if _is_table(table) else None


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), _lowering(lambda builder: _FLOATS(0.0))


@intrinsic
def total(typing: Any, value: Any) -> Any:
    def emit(builder: Any, lanes: Any) -> Any:
        for distance in (4, 2, 1):
            lanes = builder.fadd(lanes, _shuffle(builder, lanes, [lane ^ distance for lane in range(WIDTH)]))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return types.float32(value), _lowering(emit)


def _choose(builder: Any, left: Any, right: Any, if_above: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), if_above, otherwise)


@intrinsic
def where_above(typing: Any, left: Any, right: Any, if_above: Any, otherwise: Any) -> Any:
    return _LANES(left, right, if_above, otherwise), _lowering(_choose)


@intrinsic
def larger(typing: Any, left: Any, right: Any) -> Any:
    return _LANES(left, right), _lowering(lambda builder, a, b: _choose(builder, a, b, a, b))


@intrinsic
def largest(typing: Any, values: Any, places: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        top, place = arguments[0], builder.fadd(arguments[1], _FLOATS([float(lane) for lane in range(WIDTH)]))
        for distance in (4, 2, 1):
            rival, its_place = (_shuffle(builder, each, [n ^ distance for n in range(WIDTH)]) for each in (top, place))
            top, place = _choose(builder, rival, top, rival, top), _choose(builder, rival, top, its_place, place)
        top, place = (builder.extract_element(each, ir.IntType(32)(0)) for each in (top, place))
        return context.make_tuple(builder, signature.return_type, [top, builder.fptosi(place, ir.IntType(64))])

    return types.Tuple((types.float32, types.int64))(_LANES, _LANES), lower


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    def emit(builder: Any, lanes: Any) -> Any:
        name, kind = f"llvm.sqrt.v{WIDTH}f32", ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [lanes])

    return _LANES(value), _lowering(emit)


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    def emit(builder: Any, lanes: Any) -> Any:
        lowest = _FLOATS(float(LOWEST_EXPONENT))
        power = builder.fmul(lanes, _FLOATS(float(np.float32(np.log2(np.e)))))
        power = _choose(builder, power, lowest, power, lowest)
        raised = builder.fptosi(builder.fadd(power, _FLOATS(0.5 - LOWEST_EXPONENT)), _INTEGERS)
        nearest = builder.add(raised, _INTEGERS(LOWEST_EXPONENT))  # Truncation rounds only positive values down.
        rest = builder.fsub(power, builder.sitofp(nearest, _FLOATS))
        series = _FLOATS(float(np.float32(_POWER_OF_TWO[0])))
        for coefficient in _POWER_OF_TWO[1:]:
            series = builder.fmul(series, rest, flags=_FUSED)
            series = builder.fadd(series, _FLOATS(float(np.float32(coefficient))), flags=_FUSED)
        exponent = builder.shl(nearest, _INTEGERS(_MANTISSA_BITS))
        return builder.bitcast(builder.add(builder.bitcast(series, _INTEGERS), exponent), _FLOATS)

    return _LANES(value), _lowering(emit)
