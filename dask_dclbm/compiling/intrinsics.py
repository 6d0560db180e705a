"""Machine operations that Numba does not offer.

These have no fallback, so they use only Numba's extension API and llvmlite's IR builder.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

# How many iterations ahead a loop prefetches an item that is unlikely to be in the CPU's cache.
AHEAD = 24

# The `lanes` argument with which `prefetch` loads a single item.
ITEM = (0,)

_CACHE_LINE_BYTES = 64
_BIT, _INT32, _INT64 = ir.IntType(1), ir.IntType(32), ir.IntType(64)
_BYTE_POINTER = ir.IntType(8).as_pointer()


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    """Return a byte pointer to the flat `position` of `array`, whose Numba type is `kind`."""
    item = builder.gep(context.make_array(kind)(context, builder, array).data, [position])
    return builder.bitcast(item, _BYTE_POINTER)


@intrinsic
def copy(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """Set `target[to:to + count] = source[start:start + count]`, with no bounds checks."""
    if target.dtype != source.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        destination = _address(context, builder, target, args[0], args[1])
        origin = _address(context, builder, source, args[2], args[3])
        n_bytes = builder.mul(args[4], _INT64(source.dtype.bitwidth // 8))
        memcpy = builder.module.declare_intrinsic("llvm.memcpy", [*[_BYTE_POINTER] * 2, _INT64])
        builder.call(memcpy, [destination, origin, n_bytes, _BIT(0)])

    return types.void(target, types.int64, source, types.int64, types.int64), emit


@intrinsic
def word_at(_: Any, text: Any, position: Any) -> Any:
    """Read eight bytes from `text[position]` as a little-endian number, with no bounds checks."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, text, *args)
        return builder.load(builder.bitcast(address, _INT64.as_pointer()), align=1)

    return types.uint64(text, types.int64), emit


@intrinsic
def prefetch(_: Any, array: Any, position: Any, lanes: Any) -> Any:
    """Start loading `4 × len(lanes)` bytes, from a flat position of `array`, into the CPU's cache.

    The position may be out of bounds.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, array, args[0], args[1])
        kind = ir.FunctionType(ir.VoidType(), [_BYTE_POINTER, _INT32, _INT32, _INT32])
        call = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        for_reading, in_all_levels, as_data = _INT32(0), _INT32(3), _INT32(1)
        for byte in range(0, 4 * len(lanes), _CACHE_LINE_BYTES):
            line = builder.gep(start, [_INT32(byte)])
            builder.call(call, [line, for_reading, in_all_levels, as_data])

    return types.void(array, types.intp, lanes), emit
