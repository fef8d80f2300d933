"""Short vectors of doubles for kernels, held in registers.

numba vectorises long loops by itself, but not the short, ragged ones of banded algebra. LLVM
lowers these vectors to whatever the processor has. They have LANES lanes, or four (a quad) for
bands too narrow to fill those. Nothing here checks bounds: arrays are C-ordered, are indexed as if
flat, and are padded to whole vectors by the caller.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8
_INDEX = ir.IntType(32)
# An intrinsic is called without the first argument that it is declared with.
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


def _vector(lanes: _Lanes) -> Any:
    return ir.VectorType(ir.DoubleType(), lanes.width)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _vector(numba_type))


_LANES, _QUAD = _Lanes(LANES), _Lanes(4)


def aligned_zeros(size: int) -> np.ndarray:
    """Doubles whose vectors do not straddle cache lines."""
    spare = np.zeros(size + LANES)
    return spare[-spare.ctypes.data // 8 % LANES :][:size]


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any = None) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    address = builder.gep(array.data, [arguments[1]])
    return address if kind is None else builder.bitcast(address, kind.as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _is_plain(array: Any) -> bool:
    return _is_flat(array) and array.dtype == types.float64


def _repeat(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, vector.count)(None))


@intrinsic
def _at(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments))

    return (array.dtype(array, types.intp), build) if _is_flat(array) else None


@intrinsic
def _put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments))

    return (types.void(array, types.intp, array.dtype), build) if _is_flat(array) else None


def _loader(lanes: _Lanes) -> Any:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments, _vector(lanes))
            return builder.load(address, align=8)

        return (lanes(array, types.intp), build) if _is_plain(array) else None

    return load


@intrinsic
def _store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, arguments[2].type)
        builder.store(arguments[2], address, align=8)

    fits = _is_plain(array) and isinstance(values, _Lanes)
    return (types.void(array, types.intp, values), build) if fits else None


@intrinsic
def _splat(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _repeat(builder, arguments[0], _vector(_LANES))

    return _LANES(types.float64), build


@intrinsic
def _quad(typing: Any, first: Any, second: Any, third: Any, fourth: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _vector(_QUAD)(None)
        for lane, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, _INDEX(lane))
        return vector

    return _QUAD(*[types.float64] * 4), build


@intrinsic
def _where_greater(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return (left(left, left, left, left), build) if isinstance(left, _Lanes) else None


@intrinsic
def _exceeds(typing: Any, values: Any, limit: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, bound = arguments[0], _repeat(builder, arguments[1], arguments[0].type)
        above = builder.fcmp_ordered(">", vector, bound)
        below = builder.fcmp_ordered("<", vector, builder.fneg(bound))
        bits = builder.bitcast(builder.or_(above, below), ir.IntType(vector.type.count))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return (types.boolean(values, types.float64), build) if isinstance(values, _Lanes) else None


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(typing: Any, values: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector, width = arguments[0], arguments[0].type.count
            shift = width // 2
            while shift:
                order = ir.VectorType(_INDEX, width)([lane ^ shift for lane in range(width)])
                vector = combine(builder, vector, builder.shuffle_vector(vector, vector, order))
                shift //= 2
            return builder.extract_element(vector, _INDEX(0))

        return (types.float64(values), build) if isinstance(values, _Lanes) else None

    return reduce


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Between two vectors of one width, or between a double on the left and a vector."""

    @type_callable(function)
    def typer(context: Any) -> Any:
        return lambda left, right: (
            right if isinstance(right, _Lanes) and left in (right, types.float64) else None
        )

    @lower_builtin(function, _Lanes, _Lanes)
    @lower_builtin(function, types.float64, _Lanes)
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        left = left if left.type == right.type else _repeat(builder, left, right.type)
        return getattr(builder, instruction)(left, right, flags=["contract"])


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

# One element of any type, without the test for a negative index.
at: Callable[[Any, int], Any] = _at
put: Callable[[Any, int, Any], None] = _put
load: Callable[[Any, int], Any] = _loader(_LANES)
load_quad: Callable[[Any, int], Any] = _loader(_QUAD)
store: Callable[[Any, int, Any], None] = _store
splat: Callable[[float], Any] = _splat
quad: Callable[[float, float, float, float], Any] = _quad
where_greater: Callable[[Any, Any, Any, Any], Any] = _where_greater
# Whether any lane is larger than a limit in magnitude.
exceeds: Callable[[Any, float], bool] = _exceeds
total: Callable[[Any], float] = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest: Callable[[Any], float] = _reduction(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)
