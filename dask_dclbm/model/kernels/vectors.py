"""Explicit float32 vectors for Numba.

Numba does not vectorise short loops over clusters. LLVM's vector types make it do so, on any CPU
and with no compiler at install time. A vector's length comes from the type of a `lanes` tuple,
so each kernel is compiled, and cached, once for each length.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from dask_dclbm.compiling.intrinsics import prefetch as prefetch

# A probability under exp(CUTOFF) of the likeliest is zero. It could not move a float32 sum, and
# its products would be denormal, which is slow.
CUTOFF = -30.0

_FLOAT, _INT, _BYTE = ir.FloatType(), ir.IntType(32), ir.IntType(8)
_LINE = 64
_ROOT_OF_A_HALF = 0x3F3504F3  # Its bits as a float32.


class Vector(types.Type):
    """The Numba type of `lanes` floats in registers."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector({lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.lanes))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, element: Any) -> Any:
    """Point at the flat position `args[1]` of the array `args[0]`."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [offset]), element.as_pointer())


def _all(like: Any, value: float) -> Any:
    return like.type([value] * like.type.count)


def _filled(builder: Any, value: Any, count: int) -> Any:
    one = builder.insert_element(ir.VectorType(_FLOAT, count)(None), value, _INT(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INT, count)(None))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _sum(builder: Any, a: Any, b: Any) -> Any:
    return builder.fadd(a, b)


def _multiply_add(builder: Any, a: Any, b: Any, c: Any) -> Any:
    return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])


def _across(builder: Any, vector: Any, operation: Callable[..., Any]) -> Any:
    while (count := vector.type.count // 2) >= 1:
        low, high = (
            builder.shuffle_vector(vector, vector, ir.VectorType(_INT, count)(list(range(*half))))
            for half in ((0, count), (count, 2 * count))
        )
        vector = operation(builder, low, high)
    return builder.extract_element(vector, _INT(0))


@intrinsic
def scratch(_: Any, count: Any) -> Any:
    """Return a short float32 array of zeros on the stack. It must not outlive the kernel."""
    kind = types.float32[::1]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (length,), size = args, args[0].type(4)
        start = builder.alloca(_FLOAT, length)
        start.align = _LINE
        first_byte = builder.bitcast(start, _BYTE.as_pointer())
        memset = builder.module.declare_intrinsic("llvm.memset", [first_byte.type, length.type])
        builder.call(memset, [first_byte, _BYTE(0), builder.mul(length, size), ir.IntType(1)(0)])
        array = context.make_array(kind)(context, builder)
        array.data, array.nitems, array.itemsize = start, length, size
        array.shape = context.make_tuple(builder, types.UniTuple(types.intp, 1), [length])
        array.strides = context.make_tuple(builder, types.UniTuple(types.intp, 1), [size])
        return array._getvalue()

    return kind(types.intp), emit


@intrinsic
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Read a vector at a flat position of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = ir.VectorType(_FLOAT, len(lanes))
        return builder.load(_pointer(context, builder, signature, args, stored), align=4)

    if array.dtype == types.float32 and array.layout == "C":
        return Vector(len(lanes))(array, offset, lanes), emit
    return None


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector at a flat position of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, args[2].type), align=4)

    if array.dtype == types.float32 and array.layout == "C":
        return types.void(array, offset, vector), emit
    return None


@intrinsic
def add_scaled(_: Any, array: Any, offset: Any, factor: Any, vector: Any) -> Any:
    """Add factor × vector at a flat position of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = _pointer(context, builder, signature, args, args[3].type)
        factors, before = _filled(builder, args[2], vector.lanes), builder.load(place, align=4)
        builder.store(_multiply_add(builder, factors, args[3], before), place, align=4)

    if array.dtype == types.float32 and array.layout == "C":
        return types.void(array, offset, types.float32, vector), emit
    return None


@intrinsic
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """Fill a vector with one number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _filled(builder, args[0], len(lanes))

    return Vector(len(lanes))(types.float32, lanes), emit


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, args: _sum(builder, *args)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    return a(a, b, c), lambda context, builder, signature, args: _multiply_add(builder, *args)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, args: _larger(builder, *args)


@intrinsic
def largest(_: Any, a: Any) -> Any:
    return types.float32(a), lambda context, builder, _, args: _across(builder, args[0], _larger)


@intrinsic
def total(_: Any, a: Any) -> Any:
    return types.float32(a), lambda context, builder, _, args: _across(builder, args[0], _sum)


@intrinsic
def exp(_: Any, a: Any) -> Any:
    """Exponentiate numbers that are at most 0, to float32 precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (given,) = args
        whole = ir.VectorType(_INT, a.lanes)
        x = _larger(builder, given, _all(given, CUTOFF))
        # exp(x) = 2^n exp(x − n log 2). Adding 1.5 × 2²³ leaves n in the low bits.
        shifted = _multiply_add(builder, x, _all(x, 1 / math.log(2)), _all(x, 1.5 * 2**23))
        n = builder.fsub(shifted, _all(x, 1.5 * 2**23))
        rest = _multiply_add(builder, n, _all(x, -math.log(2)), x)
        series = _all(x, 1 / math.factorial(6))
        for power in range(5, -1, -1):
            series = _multiply_add(builder, series, rest, _all(x, 1 / math.factorial(power)))
        exponent = builder.shl(builder.bitcast(shifted, whole), whole([23] * a.lanes))
        value = builder.bitcast(builder.add(builder.bitcast(series, whole), exponent), x.type)
        return builder.select(builder.fcmp_ordered(">", given, _all(x, CUTOFF)), value, _all(x, 0))

    return a(a), emit


@intrinsic
def log(_: Any, a: Any) -> Any:
    """Take the logarithm of positive numbers, to float32 precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (x,), whole = args, ir.VectorType(_INT, a.lanes)
        # x = 2^n m, with m between √½ and √2, and log m = 2 artanh((m − 1) / (m + 1)).
        bits, shift = builder.bitcast(x, whole), whole([23] * a.lanes)
        n = builder.ashr(builder.sub(bits, whole([_ROOT_OF_A_HALF] * a.lanes)), shift)
        m = builder.bitcast(builder.sub(bits, builder.shl(n, shift)), x.type)
        t = builder.fdiv(builder.fsub(m, _all(x, 1)), builder.fadd(m, _all(x, 1)))
        square, series = builder.fmul(t, t), _all(x, 2 / 7)
        for power in (5, 3, 1):
            series = _multiply_add(builder, series, square, _all(x, 2 / power))
        octaves = builder.fmul(builder.sitofp(n, x.type), _all(x, math.log(2)))
        return _multiply_add(builder, series, t, octaves)

    return a(a), emit


@intrinsic
def where_greater(_: Any, a: Any, b: Any, if_so: Any, if_not: Any) -> Any:
    """Take `if_so` in the lanes where a > b, and `if_not` in the others."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *args[:2]), *args[2:])

    return a(a, b, if_so, if_not), emit


@intrinsic
def lanes_reaching(_: Any, a: Any, value: Any) -> Any:
    """Return a bit for each lane, which is set where the lane is at least `value`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        reach = builder.fcmp_ordered(">=", args[0], _filled(builder, args[1], a.lanes))
        return builder.zext(builder.bitcast(reach, ir.IntType(a.lanes)), ir.IntType(64))

    return types.uint64(a, types.float32), emit


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """Return the lowest lane whose bit is set, or 0 if there is none."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.and_(builder.cttz(args[0], ir.IntType(1)(0)), args[0].type(63))

    return types.uint64(types.uint64), emit
