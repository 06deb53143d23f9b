"""Hints to the compiler and the cache. They change no result."""

from collections.abc import Callable
from typing import Any

import numba
from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed

from .lowering import BYTE_POINTER, WIDTH, intrinsic, prefetch


def merged(function: Callable[..., Any]) -> Any:
    """Pasted into its callers before they are compiled. Unlike an `inline` one, it is never compiled by itself."""
    return numba.njit(inline="always")(function)


@intrinsic(lambda kind: kind)
def one_vector_wide(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """one_vector_wide(value): promises that each float32 array in it, of two axes or more, is WIDTH long on its last.

    A known stride spares short loops most of their integer arithmetic. Tuples are searched to any depth.
    """
    return impl_ret_borrowed(context, builder, kinds[0], _narrowed(context, builder, kinds[0], values[0]))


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


@intrinsic(lambda kind: types.none)
def prefetch_address(context: Any, builder: Any, kinds: Any, values: Any) -> None:
    """prefetch_address(address): start the cache line at this byte address on its way. No address does harm."""
    prefetch(builder, builder.inttoptr(values[0], BYTE_POINTER))


@intrinsic(lambda: types.none, arity=0)
def keep_loops_rolled(context: Any, builder: Any, kinds: Any, values: Any) -> None:
    """keep_loops_rolled(): no unrolling, for a kernel on int16 lanes. Those on floats get that by themselves."""
    builder.function.attributes.add("optsize")


@intrinsic(lambda: types.none, arity=0)
def widen_loops(context: Any, builder: Any, kinds: Any, values: Any) -> None:
    """widen_loops(): let LLVM vectorise this kernel's plain loops at the full width. By itself it stops at 256 bits."""
    set.add(builder.function.attributes, f'"prefer-vector-width"="{32 * WIDTH}"')  # Its own `add` knows no such names.
