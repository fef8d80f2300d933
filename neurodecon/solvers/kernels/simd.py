"""Short vectors for kernels, held in registers.

numba vectorises long loops by itself, but not the short, ragged ones of banded algebra. LLVM
lowers these vectors to whatever the processor has. They hold LANES doubles, or twice as many
singles. Arrays are C-ordered, are indexed as if flat, and are padded to whole vectors by the
caller. As elsewhere in numba, bounds are checked only under NUMBA_BOUNDSCHECK=1.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8
SINGLES = 2 * LANES
_INDEX, _WORD = ir.IntType(32), ir.IntType(64)
# An intrinsic is called without the first argument that it is declared with.
intrinsic: Any = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self, element: Any) -> None:
        self.element, self.width = element, LANES * 64 // element.bitwidth
        super().__init__(name=f"Lanes{self.width}")


def _vector(lanes: _Lanes) -> Any:
    return ir.VectorType(ir.DoubleType() if lanes.width == LANES else ir.FloatType(), lanes.width)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _vector(numba_type))


_DOUBLES = _Lanes(types.float64)


def _aligned(spare: np.ndarray, size: int) -> np.ndarray:
    """Values whose vectors do not straddle cache lines."""
    return spare[-spare.ctypes.data % (8 * LANES) // spare.itemsize :][:size]


def aligned_zeros(size: int, dtype: Any = float) -> np.ndarray:
    return _aligned(np.zeros(size + 2 * LANES, dtype), size)


def aligned_empty(size: int, dtype: Any = float) -> np.ndarray:
    return _aligned(np.empty(size + 2 * LANES, dtype), size)


def singles(values: np.ndarray) -> np.ndarray:
    """In single precision and C order, and writable, or a kernel would be compiled again."""
    if values.flags.writeable:
        return np.ascontiguousarray(values, np.float32)
    return np.array(values, np.float32, order="C")


def _address(context: Any, builder: Any, kind: Any, place: Any, count: int = 1) -> Any:
    """Of `count` elements, from a `place` that starts with the array and the first index."""
    array, index = context.make_array(kind)(context, builder, place[0]), place[1]
    if context.enable_boundscheck:
        for end in (index, builder.add(index, index.type(count - 1))):
            cgutils.do_boundscheck(context, builder, end, array.nitems)
    address = builder.gep(array.data, [index])
    vector = ir.VectorType(context.get_data_type(kind.dtype), count)
    return address if count == 1 else builder.bitcast(address, vector.as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _is_real(array: Any) -> bool:
    return _is_flat(array) and isinstance(array.dtype, types.Float)


def _spread(context: Any, builder: Any, value: Any, kind: Any, lanes: _Lanes) -> Any:
    """A vector as it is, and a number in every lane."""
    if kind == lanes:
        return value
    value = context.cast(builder, value, kind, lanes.element)
    first = builder.insert_element(_vector(lanes)(None), value, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, lanes.width)(None))


def _common(*kinds: Any) -> _Lanes | None:
    """The one type of vector among operands that are otherwise numbers."""
    others = list({kind for kind in kinds if not isinstance(kind, types.Float)})
    return others[0] if len(others) == 1 and isinstance(others[0], _Lanes) else None


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    lanes: Any = _common(*signature.args)
    pairs = zip(arguments, signature.args, strict=True)
    return [_spread(context, builder, value, kind, lanes) for value, kind in pairs]


@intrinsic
def _at(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, array, arguments))

    return (array.dtype(array, types.intp), build) if _is_flat(array) else None


@intrinsic
def _put(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, array, arguments))

    return (types.void(array, types.intp, array.dtype), build) if _is_flat(array) else None


@intrinsic
def _load(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        width = signature.return_type.width
        return builder.load(_address(context, builder, array, arguments, width), align=4)

    return (_Lanes(array.dtype)(array, types.intp), build) if _is_real(array) else None


@intrinsic
def _store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, array, arguments, values.width)
        builder.store(arguments[2], address, align=4)

    fits = _is_real(array) and values == _Lanes(array.dtype)
    return (types.void(array, types.intp, values), build) if fits else None


@intrinsic
def _prefetch(typing: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[_INDEX] * 3])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INDEX(0), _INDEX(2), _INDEX(1)])  # to read, data, outer cache

    return (types.void(array, types.intp), build) if _is_flat(array) else None


@intrinsic
def _gather(typing: Any, array: Any, rows: Any, row: Any, columns: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts, offsets = (
            builder.load(_address(context, builder, kind, arguments[k:], LANES), align=4)
            for kind, k in ((rows, 1), (columns, 3))
        )
        places, vector = builder.add(starts, offsets), _vector(_DOUBLES)(None)
        for lane in map(_INDEX, range(LANES)):
            place = builder.zext(builder.extract_element(places, lane), _WORD)
            value = builder.load(_address(context, builder, array, (arguments[0], place)))
            vector = builder.insert_element(vector, value, lane)
        return vector

    kinds = tuple(each.dtype for each in (array, rows, columns) if _is_flat(each))
    fits = kinds == (types.float64, types.uint32, types.uint32)
    return (_DOUBLES(array, rows, types.intp, columns, types.intp), build) if fits else None


@intrinsic
def _splat(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _spread(context, builder, arguments[0], types.float64, _DOUBLES)

    return _DOUBLES(types.float64), build


@intrinsic
def _zeros_for(typing: Any, array: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _vector(signature.return_type)(None)

    return (_Lanes(array.dtype)(array), build) if _is_real(array) else None


@intrinsic
def _where_greater(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = _operands(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered(">", *vectors[:2]), *vectors[2:])

    lanes = _common(left, right, then, otherwise)
    return (lanes(left, right, then, otherwise), build) if lanes else None


@intrinsic
def _greater_bits(typing: Any, left: Any, right: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        greater = builder.fcmp_ordered(">", *_operands(context, builder, signature, arguments))
        return builder.zext(builder.bitcast(greater, ir.IntType(greater.type.count)), _WORD)

    return (types.int64(left, right), build) if _common(left, right) else None


@intrinsic
def _magnitude(typing: Any, values: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = _vector(values), f"llvm.fabs.v{values.width}f{values.element.bitwidth}"
        kind = ir.FunctionType(vector, [vector])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return (values(values), build) if isinstance(values, _Lanes) else None


def _on_bits(operation: Callable[[Any, Any], Any]) -> Any:
    @intrinsic
    def apply(typing: Any, word: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation(builder, arguments[0])

        return types.int64(types.int64), build

    return apply


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def reduce(typing: Any, values: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector, width = arguments[0], values.width
            shift = width // 2
            while shift:
                order = ir.VectorType(_INDEX, width)([lane ^ shift for lane in range(width)])
                vector = combine(builder, vector, builder.shuffle_vector(vector, vector, order))
                shift //= 2
            first = builder.extract_element(vector, _INDEX(0))
            return context.cast(builder, first, values.element, types.float64)

        return (types.float64(values), build) if isinstance(values, _Lanes) else None

    return reduce


def _define_operator(function: Callable[..., Any], instruction: str) -> None:
    """Between two vectors of one type, or between a number and a vector."""

    @type_callable(function)
    def typer(context: Any) -> Any:
        return lambda left, right: _common(left, right)

    @lower_builtin(function, _Lanes, _Lanes)
    @lower_builtin(function, types.Float, _Lanes)
    @lower_builtin(function, _Lanes, types.Float)
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        operands = _operands(context, builder, signature, arguments)
        return getattr(builder, instruction)(*operands, flags=["contract"])


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

# One element of any type, without the test for a negative index.
at: Callable[[Any, int], Any] = _at
put: Callable[[Any, int, Any], None] = _put
load: Callable[[Any, int], Any] = _load
store: Callable[[Any, int, Any], None] = _store
prefetch: Callable[[Any, int], None] = _prefetch  # only a hint, so any index will do
# gather(array, rows, i, columns, j) holds array[rows[i + k] + columns[j + k]] in lane k.
gather: Callable[[Any, Any, int, Any, int], Any] = _gather
splat: Callable[[float], Any] = _splat
zeros_for: Callable[[Any], Any] = _zeros_for  # in the precision of an array
where_greater: Callable[[Any, Any, Any, Any], Any] = _where_greater
magnitude: Callable[[Any], Any] = _magnitude
# Bit k says whether the first is greater in lane k.
greater_bits: Callable[[Any, Any], int] = _greater_bits
total: Callable[[Any], float] = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest: Callable[[Any], float] = _reduction(
    lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b)
)
count_bits: Callable[[int], int] = _on_bits(lambda builder, word: builder.ctpop(word))
lowest_bit: Callable[[int], int] = _on_bits(
    lambda builder, word: builder.cttz(word, ir.IntType(1)(0))
)
without_lowest_bit: Callable[[int], int] = _on_bits(
    lambda builder, word: builder.and_(word, builder.sub(word, _WORD(1)))
)
