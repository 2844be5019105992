"""`Lanes`: `WIDTH` floats that move through a kernel as one value, on the processor's vector unit.

LLVM vectorises only the simplest loops by itself. With this type a kernel reads as if it handled
one draw, and handles `WIDTH` at once. Arithmetic and comparisons mix lanes with plain numbers, and
the functions here take either, so a formula is written once for both. They exist in compiled code
only. A variable keeps one type: start a sum of lanes from ``spread(0.0)``.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

WIDTH = 16

Lanes: TypeAlias = Any  # For annotations: lanes, or a plain float where the function takes either.

# An intrinsic is called without its first argument, which a type checker cannot know.
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic

_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, WIDTH)


class _LaneType(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


_FLOATS, _MASK, _WORDS = _LaneType("lanes"), _LaneType("lane_mask"), _LaneType("lane_words")
_ELEMENT = {_FLOATS: _DOUBLE, _MASK: ir.IntType(1), _WORDS: _INT64}


@register_model(_LaneType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LaneType) -> None:
        super().__init__(manager, kind, ir.VectorType(_ELEMENT[kind], WIDTH))


def _common(*kinds: Any) -> Any:
    return _FLOATS if _FLOATS in kinds else types.float64


def _convert(context: Any, builder: Any, value: Any, kind: Any, target: Any) -> Any:
    """A number or lanes as `target`, repeating a number across the lanes."""
    if isinstance(kind, _LaneType):
        return value
    value = context.cast(builder, value, kind, types.uint64 if target == _WORDS else types.float64)
    if not isinstance(target, _LaneType):
        return value
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = builder.insert_element(empty, value, _INT32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT32, WIDTH), None))


def _like(value: Any, element: Any) -> Any:
    """The LLVM type with the shape of `value` and the given element."""
    return ir.VectorType(element, WIDTH) if isinstance(value.type, ir.VectorType) else element


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{WIDTH}f64" if kind == _VECTOR else "f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _lowering(emit: Callable[..., Any], target: Any) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, v, kind, target) for v, kind in pairs))

    return lower


def _operator(symbol: Any, emit: Callable[..., Any], operand: Any, result: Any) -> None:
    def typer(left: Any, right: Any) -> Any:
        fits = all(kind == operand or isinstance(kind, types.Number) for kind in (left, right))
        return result if fits and operand in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        target = next(kind for kind in signature.args if isinstance(kind, _LaneType))
        return _lowering(_EMIT[symbol, target], target)(context, builder, signature, values)

    if not any(known == symbol for known, _ in _EMIT):
        for pair in (_LaneType, _LaneType), (_LaneType, types.Number), (types.Number, _LaneType):
            lower_builtin(symbol, *pair)(lower)
    _EMIT[symbol, operand] = emit
    type_callable(symbol)(lambda context: typer)


_EMIT: dict[tuple[Any, Any], Callable[..., Any]] = {}

for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _symbol in getattr(operator, _name), getattr(operator, "i" + _name):
        _operator(
            _symbol,
            lambda b, x, y, code=_code: getattr(b, code)(x, y, flags=("contract",)),
            _FLOATS,
            _FLOATS,
        )
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _operator(
        getattr(operator, _name),
        lambda b, x, y, code=_code: b.fcmp_ordered(code, x, y),
        _FLOATS,
        _MASK,
    )
for _name in "add", "mul", "xor", "and_":
    _operator(getattr(operator, _name), getattr(ir.IRBuilder, _name), _WORDS, _WORDS)
_operator(operator.rshift, ir.IRBuilder.lshr, _WORDS, _WORDS)

for _symbol, _emit in (operator.neg, ir.IRBuilder.fneg), (abs, lambda b, x: _llvm(b, "fabs", x)):
    type_callable(_symbol)(lambda context: lambda value: _FLOATS if value == _FLOATS else None)
    lower_builtin(_symbol, _LaneType)(_lowering(_emit, _FLOATS))


def _elementwise(emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Callable[..., Any]]:
    target = _common(*kinds)
    return target(*kinds), _lowering(emit, target)


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """The same number in every lane."""
    return _FLOATS(value), _lowering(lambda builder, x: x, _FLOATS)


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root."""
    return _elementwise(lambda builder, x: _llvm(builder, "sqrt", x), value)


@intrinsic
def minimum(typing: Any, value: Any, bound: Any) -> Any:
    """The smaller of the two. A NaN in `value` stays."""
    return _elementwise(lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x), value, bound)


@intrinsic
def maximum(typing: Any, value: Any, bound: Any) -> Any:
    """The larger of the two. A NaN in `value` stays."""
    return _elementwise(lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x), value, bound)


@intrinsic
def where(typing: Any, condition: Any, yes: Any, no: Any) -> Any:
    """`yes` where a comparison holds, and `no` elsewhere."""
    target = _FLOATS if condition == _MASK else _common(yes, no)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _convert(context, builder, values[1], yes, target)
        return builder.select(values[0], first, _convert(context, builder, values[2], no, target))

    return target(condition, yes, no), lower


@intrinsic
def any_lane(typing: Any, condition: Any) -> Any:
    """Whether a comparison of lanes holds in any of them."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(condition), lower


@intrinsic
def total(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def emit(builder: Any, x: Any) -> Any:
        for step in (2**power for power in range(WIDTH.bit_length() - 1)):
            order = ir.Constant(ir.VectorType(_INT32, WIDTH), [i ^ step for i in range(WIDTH)])
            x = builder.fadd(x, builder.shuffle_vector(x, x, order))
        return builder.extract_element(x, _INT32(0))

    return types.float64(value), _lowering(emit, _FLOATS)


@intrinsic
def polynomial(typing: Any, value: Any, coefficients: Any) -> Any:
    """A polynomial, from a tuple of its coefficients with the constant first."""
    target = _common(value)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *rest, result = (
            _convert(context, builder, term, types.float64, target)
            for term in cgutils.unpack_tuple(builder, values[1])
        )
        for term in reversed(rest):
            result = _llvm(builder, "fmuladd", result, values[0], term)
        return result

    return target(value, coefficients), lower


@intrinsic
def to_bits(typing: Any, value: Any) -> Any:
    """The 64 bits of each float, as unsigned words that take ``+ * ^ & >>``."""
    result = _WORDS if value == _FLOATS else types.uint64
    return result(value), _lowering(lambda b, x: b.bitcast(x, _like(x, _INT64)), _common(value))


@intrinsic
def from_bits(typing: Any, value: Any) -> Any:
    """The float that has these 64 bits."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], _like(values[0], _DOUBLE))

    return (_FLOATS if value == _WORDS else types.float64)(value), lower


@intrinsic
def count_from(typing: Any, start: Any) -> Any:
    """The words ``start, start + 1, ...``, one a lane."""
    steps = ir.Constant(ir.VectorType(_INT64, WIDTH), list(range(WIDTH)))
    return _WORDS(start), _lowering(lambda builder, x: builder.add(x, steps), _WORDS)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index = signature.args[:2]
    if isinstance(index, types.Tuple | types.UniTuple):
        parts = zip(cgutils.unpack_tuple(builder, values[1]), index.types, strict=True)
        indices = [context.cast(builder, part, of, types.intp) for part, of in parts]
    else:
        indices = [context.cast(builder, values[1], index, types.intp)]
    indices += [context.get_constant(types.intp, 0)] * (kind.ndim - len(indices))
    array = context.make_array(kind)(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The `WIDTH` floats from ``array[index]`` on, unchecked. Indices left out are zero."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_VECTOR)

    return (_FLOATS(array, index), lower) if _is_contiguous(array) else None


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write lanes, or one number to them all, where `load` reads."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _convert(context, builder, values[2], value, _FLOATS)
        builder.store(lanes, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, value), lower) if _is_contiguous(array) else None
