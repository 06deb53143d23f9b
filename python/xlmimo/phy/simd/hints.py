"""Hints to the compiler and the cache. They change no result."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed

from . import lowering
from .lowering import WIDTH


def merged(function: Callable[..., Any]) -> Any:
    """Pasted into its callers before they are compiled. Unlike an `inline` one, it is never compiled by itself."""
    return numba.njit(inline="always")(function)


def one_vector_wide(value: Any) -> Any:
    """`value`, with the promise that each float32 array in it, of two axes or more, is WIDTH long on its last.

    A known stride spares short loops most of their integer arithmetic. Tuples are searched to any depth.
    """
    raise TypeError("one_vector_wide works only inside a kernel")


def _narrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Tuple | types.UniTuple | types.NamedTuple | types.NamedUniTuple):
        for index, member in enumerate(kind.types):
            part = _narrowed(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, part, index)
    elif isinstance(kind, types.Array) and kind.dtype == types.float32 and kind.ndim > 1:
        array = context.make_array(kind)(context, builder, value)
        array.shape = builder.insert_value(array.shape, cgutils.intp_t(WIDTH), kind.ndim - 1)
        return array._getvalue()
    return value


def _one_vector_wide(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    return impl_ret_borrowed(context, builder, kinds[0], _narrowed(context, builder, kinds[0], values[0]))


def prefetch_address(address: int) -> None:
    """Start the cache line at this byte address on its way. No address does harm."""
    raise TypeError("prefetch_address works only inside a kernel")


def _prefetch(context: Any, builder: Any, kinds: Any, values: Any) -> None:
    byte, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [byte, number, number, number])
    function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
    builder.call(function, [builder.inttoptr(values[0], byte), number(0), number(2), number(1)])


lowering.define(one_vector_wide, lambda kind: kind, _one_vector_wide, 1)
lowering.define(prefetch_address, lambda kind: types.none, _prefetch, 1)
