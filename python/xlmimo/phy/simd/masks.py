"""From a mask to the lanes that it holds, for the kernels that follow each of them on its own."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from .lowering import WIDTH, intrinsic


@intrinsic(lambda kind: types.intp)
def lane_bits(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """lane_bits(mask): a number whose bit n is lane n of the mask."""
    return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), cgutils.intp_t)


@intrinsic(lambda kind: kind)
def lowest_bit(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """lowest_bit(bits): the place of the lowest bit that is set. There must be one."""
    return builder.cttz(values[0], ir.IntType(1)(1))
