"""From a mask to the lanes that it holds, for the kernels that follow each of them on its own."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from . import lowering
from .lowering import WIDTH


def lane_bits(mask: Any) -> int:
    """A number whose bit n is lane n of the mask."""
    raise TypeError("lane_bits works only inside a kernel")


def lowest_bit(bits: int) -> int:
    """The place of the lowest bit that is set. There must be one."""
    raise TypeError("lowest_bit works only inside a kernel")


def _lane_bits(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), cgutils.intp_t)


def _lowest_bit(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return builder.cttz(values[0], ir.IntType(1)(1))


lowering.define(lane_bits, lambda kind: types.intp, _lane_bits, 1)
lowering.define(lowest_bit, lambda kind: kind, _lowest_bit, 1)
