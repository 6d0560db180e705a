"""Machine operations that Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

# How many steps before its use a loop asks for an item that is unlikely to be in the cache.
AHEAD = 24

# The lanes with which `prefetch` asks for a single item. The item need not exist.
ITEM = (0,)


def _address(context: Any, builder: Any, kind: Any, array: Any, position: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [position])


@intrinsic
def copy(_: Any, target: Any, to: Any, source: Any, start: Any, count: Any) -> Any:
    """Set `target[to:to + count] = source[start:start + count]`, with no checks."""
    if target.dtype != source.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        destination = _address(context, builder, target, args[0], args[1])
        origin = _address(context, builder, source, args[2], args[3])
        cgutils.raw_memcpy(builder, destination, origin, args[4], source.dtype.bitwidth // 8)

    return types.void(target, types.int64, source, types.int64, types.int64), emit


@intrinsic
def word_at(_: Any, text: Any, position: Any) -> Any:
    """Read the eight bytes from `text[position]` as a little-endian number, with no checks."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, text, *args)
        return builder.load(builder.bitcast(address, ir.IntType(64).as_pointer()), align=1)

    return types.uint64(text, types.int64), emit
