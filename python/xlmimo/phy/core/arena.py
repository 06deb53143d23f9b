"""Scratch memory for kernels, which is pooled because fresh pages cost more than a small slot's work.

A kernel takes arrays from the top of an arena, and may give them back by restoring `top`. One that finds no room raises
ArenaFull, and `with_arena` starts the work again in a larger one. So nothing has to know its needs beforehand.
"""

import ctypes
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numba.core import cgutils, types

from ..simd.checked import CHECKED
from ..simd.lowering import BYTE_POINTER, intrinsic
from ..simd.structs import MEMORY, WORD_POINTER, Struct, array_value, element_type

_CACHE_LINE = 64
_FIRST_BYTES = 1 << 24  # Pages that are never touched cost nothing.
_KEPT_BYTES = 1 << 29  # A larger arena gives its pages back after each use.
_MOST_SPARE_BYTES = 1 << 32

Result = TypeVar("Result")


class ArenaFull(MemoryError):
    """Never leaves `with_arena`."""


class Arena(Struct):
    top: int  # The address of the next array.
    end: int


class _Memory:
    def __init__(self, size: int) -> None:
        self.size, self._bytes = size, np.empty(size + _CACHE_LINE, np.uint8)
        self.start = -(-self._bytes.ctypes.data // _CACHE_LINE) * _CACHE_LINE
        self.arena = Arena(end=self.start + size)
        self.top = ctypes.c_int64.from_address(self.arena.address)  # Quicker to set than the field is.


# Not a threading.local: GNU Radio clears a block's thread state after every call, and under Python 3.13 freeing an
# array at that moment crashes.
_idle: list[_Memory] = []


def with_arena(work: Callable[..., Result], *arguments: Any) -> Result:
    """work(arena, *arguments), which may be started again until it has taken all that it needs.

    So it must not change its arguments before then. Nothing in the arena outlives the call.
    """
    try:
        memory = _idle.pop()
    except IndexError:
        memory = _Memory(_FIRST_BYTES)
    try:
        while True:
            memory.top.value = memory.start
            try:
                return work(memory.arena, *arguments)
            except ArenaFull:
                needed = memory.top.value - memory.start
                memory = _Memory(needed + min(needed, _MOST_SPARE_BYTES))
    finally:
        _idle.append(memory if memory.size <= _KEPT_BYTES else _Memory(memory.size))


def borrow(arena: Arena, *shape: int) -> np.ndarray:
    """`empty`, for Python."""
    start = arena.top
    arena.top = top = start + -(-4 * math.prod(shape) // _CACHE_LINE) * _CACHE_LINE
    if top > arena.end:
        raise ArenaFull
    ctypes.memset(start, 0xFF, (top - start) * CHECKED)
    return np.ndarray(shape, np.float32, MEMORY.from_address(start))


def _take(context: Any, builder: Any, arena: Any, size: Any, fill: int | None) -> Any:
    """Builds the code that takes `size` bytes, in whole cache lines, and gives their address."""
    address, end = builder.load(arena), builder.load(builder.gep(arena, [cgutils.intp_t(1)]))
    lines = builder.and_(builder.add(size, cgutils.intp_t(_CACHE_LINE - 1)), cgutils.intp_t(-_CACHE_LINE))
    builder.store(top := builder.add(address, lines), arena)
    with cgutils.if_unlikely(builder, builder.icmp_signed(">", top, end)):
        context.call_conv.return_user_exc(builder, ArenaFull)
    if fill is not None:
        cgutils.memset(builder, builder.inttoptr(address, BYTE_POINTER), size, fill)
    return address


def _array_type(_: Any, shape: Any, element: Any = None) -> Any:
    dtype = types.float32 if element is None else element_type(element)
    return types.Array(dtype, len(shape) if isinstance(shape, types.BaseTuple) else 1, "C")


def _lengths(context: Any, builder: Any, kind: Any, shape: Any) -> list[Any]:
    if isinstance(kind, types.Integer):
        return [context.cast(builder, shape, kind, types.intp)]
    parts = zip(cgutils.unpack_tuple(builder, shape), kind, strict=True)
    return [context.cast(builder, part, own, types.intp) for part, own in parts]


def _new_array(context: Any, builder: Any, kinds: Any, values: Any, fill: int | None) -> Any:
    kind, shape = _array_type(*kinds), _lengths(context, builder, kinds[1], values[1])
    size = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    for length in shape:
        size = builder.mul(size, length)
    return array_value(context, builder, kind, _take(context, builder, values[0], size, fill), shape)


@intrinsic(_array_type, arity=(2, 3))
def empty(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """empty(arena, shape, dtype=float32): an array on a cache line. In the checked mode it holds NaN, or -1.

    With a Struct's class for `dtype`, it is room for a list of them.
    """
    return _new_array(context, builder, kinds, values, 0xFF if CHECKED else None)


@intrinsic(_array_type, arity=(2, 3))
def zeros(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """zeros(arena, shape, dtype=float32)."""
    return _new_array(context, builder, kinds, values, 0)


@intrinsic(lambda arena, record: record, arity=2)
def new(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """new(arena, Record): a Struct whose numbers are zero and whose arrays are empty."""
    size = cgutils.intp_t(kinds[1].record.nbytes)
    return builder.inttoptr(_take(context, builder, values[0], size, 0), WORD_POINTER)


@intrinsic(lambda arena, record: record, arity=2)
def clone(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """clone(arena, record): a Struct with the same numbers, which shares this one's arrays and records."""
    size = cgutils.intp_t(kinds[1].record.nbytes)
    made = builder.inttoptr(_take(context, builder, values[0], size, None), WORD_POINTER)
    cgutils.raw_memcpy(builder, made, values[1], size, 1)
    return made


@intrinsic(lambda arena, size: types.none, arity=2)
def reserve(context: Any, builder: Any, kinds: Any, values: Any) -> None:
    """reserve(arena, bytes): run out of room now if there are not so many more. It takes nothing."""
    top = builder.load(values[0])
    _take(context, builder, values[0], context.cast(builder, values[1], kinds[1], types.intp), None)
    builder.store(top, values[0])


@intrinsic(lambda kind: types.none)
def clear(context: Any, builder: Any, kinds: Any, values: Any) -> None:
    """clear(array): zero a C-contiguous array."""
    view = _contiguous(context, builder, kinds[0], values[0])
    cgutils.memset(builder, view.data, builder.mul(view.nitems, view.itemsize), 0)


@intrinsic(lambda source, target: types.none if source.dtype == target.dtype else None, arity=2)
def copy(context: Any, builder: Any, kinds: Any, values: Any) -> None:
    """copy(source, target): all of one C-contiguous array to the start of another."""
    source, target = (_contiguous(context, builder, *each) for each in zip(kinds, values, strict=True))
    if CHECKED:
        with cgutils.if_unlikely(builder, builder.icmp_signed(">", source.nitems, target.nitems)):
            context.call_conv.return_user_exc(builder, IndexError, ("a copy is longer than its target",))
    cgutils.raw_memcpy(builder, target.data, source.data, source.nitems, source.itemsize)


@intrinsic(lambda arena, array: array, arity=2)
def duplicate(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """duplicate(arena, array): a copy of a C-contiguous array."""
    source = _contiguous(context, builder, kinds[1], values[1])
    address = _take(context, builder, values[0], size := builder.mul(source.nitems, source.itemsize), None)
    cgutils.raw_memcpy(builder, builder.inttoptr(address, BYTE_POINTER), source.data, size, 1)
    return array_value(context, builder, kinds[1], address, cgutils.unpack_tuple(builder, source.shape))


def _contiguous(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    if kind.layout != "C":
        raise TypeError(f"{kind} is not contiguous")
    return context.make_array(kind)(context, builder, array)
