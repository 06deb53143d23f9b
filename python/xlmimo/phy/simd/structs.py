"""Records of numbers, arrays and other records, which compiled code and Python both reach through one address.

    class Estimate(Struct):
        snr: float
        h: np.ndarray = array_field(np.float32, "N M 2 P")

Passing one costs as much as passing an integer, and what a kernel stores in it is there for the next kernel. A record
is a row of 64-bit words, and an array in it is an address and a shape. It owns none of that memory, unless Python made
it. A kernel reads a field from memory each time, so inner loops should take arrays into local names first.
"""

import ctypes
import functools
import struct
import typing
from typing import Any, ClassVar, NamedTuple, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.extending import (
    NativeValue,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numba.core.imputils import lower_constant
from numba.core.typing.templates import AttributeTemplate, infer_getattr, infer_global
from numba.np.arrayobj import populate_array

from .lowering import intrinsic

WORD_BYTES = 8
WORD_POINTER = cgutils.intp_t.as_pointer()
MEMORY = ctypes.c_char * (1 << 48)  # A window on the memory from any address on.
_SCALARS = {int: (types.int64, "q"), float: (types.float64, "d"), bool: (types.boolean, "?7x")}

Record = TypeVar("Record", bound="Struct")


class _ArrayField(NamedTuple):
    dtype: Any
    ndim: int


def array_field(dtype: Any, axes: str) -> Any:
    """Declares a C-contiguous array. `axes` names each axis, with spaces between them."""
    return _ArrayField(dtype, len(axes.split()))


class StructType(types.Type):
    """The Numba type of a record."""

    def __init__(self, record: type["Struct"]) -> None:
        self.record = record
        super().__init__(f"{record.__module__}.{record.__name__}")


class _Field:
    """One field: where it lies, its Numba type, and how Python reads and writes it."""

    def __init__(self, word: int, annotation: Any, array: _ArrayField | None) -> None:
        self.word, self._array, self._record = word, array, None
        self.kind: Any
        if typing.get_origin(annotation) is list:
            (self._record,), self._array = typing.get_args(annotation), _ArrayField(np.int64, 1)
            self.kind, code = types.Array(self._record._numba_type_, 1, "C"), "2q"
        elif array is not None:
            self.kind, code = types.Array(numba.from_dtype(array.dtype), array.ndim, "C"), f"{1 + array.ndim}q"
        elif annotation in _SCALARS:
            self.kind, code = _SCALARS[annotation]
        else:
            self._record, self.kind, code = annotation, annotation._numba_type_, "q"
        self.format = struct.Struct(code)

    def __get__(self, owner: Any, _: type) -> Any:
        if owner is None:
            return self
        if self.word in owner._kept:
            return owner._kept[self.word][0]
        value, *shape = self.format.unpack_from(MEMORY.from_address(owner.address), WORD_BYTES * self.word)
        if self._array is None:
            return self._record.at(value) if self._record else value
        values = np.ndarray(shape, self._array.dtype, MEMORY.from_address(value or owner.address))
        return [self._record.at(address) for address in values.tolist()] if self._record else values

    def __set__(self, owner: Any, value: Any) -> None:
        words = [value]
        if self._array is not None:
            values = np.ascontiguousarray(
                [each.address for each in value] if self._record else value, self._array.dtype
            )
            owner._kept[self.word] = value if self._record else values, values
            words = [values.ctypes.data, *values.shape]
        elif self._record:
            owner._kept[self.word], words = (value,), [value.address]
        self.format.pack_into(MEMORY.from_address(owner.address), WORD_BYTES * self.word, *words)


class Struct:
    """Fields are annotated `int`, `float`, `bool`, a Struct or a list of them, or are an `array_field`."""

    fields: ClassVar[dict[str, _Field]]
    nbytes: ClassVar[int]
    _numba_type_: ClassVar[StructType]

    def __init_subclass__(cls) -> None:
        cls.fields, cls.nbytes, cls._numba_type_ = {}, 0, StructType(cls)
        infer_global(cls, cls._numba_type_)
        for name, annotation in cls.__annotations__.items():
            cls.fields[name] = field = _Field(cls.nbytes // WORD_BYTES, annotation, vars(cls).get(name))
            cls.nbytes += field.format.size
            setattr(cls, name, field)

    def __init__(self, **values: Any) -> None:
        """A record in Python's memory, which keeps these values alive. The other fields are zero or empty."""
        self._words = np.zeros(self.nbytes, np.uint8)
        self.address, self._kept = self._words.ctypes.data, dict[int, tuple[Any, ...]]()
        for name, value in values.items():
            self.fields[name].__set__(self, value)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy has memory of its own, as an address means nothing in another process."""
        return functools.partial(type(self), **{name: getattr(self, name) for name in self.fields}), ()

    @classmethod
    def at(cls: type[Record], address: int) -> Record:
        """The record that a kernel made at this address."""
        record = object.__new__(cls)
        record.address, record._kept = address, {}
        return record

    @classmethod
    @functools.cache
    def packer(cls) -> struct.Struct:
        """Packs the fields of a record of numbers, in their order, as bytes."""
        return struct.Struct("".join(field.format.format for field in cls.fields.values()))


@register_model(StructType)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, WORD_POINTER)


@unbox(StructType)
def _from_python(kind: StructType, record: Any, caller: Any) -> Any:
    number = caller.pyapi.object_getattr_string(record, "address")
    address = caller.pyapi.long_as_longlong(number)
    caller.pyapi.decref(number)
    return NativeValue(caller.builder.inttoptr(address, WORD_POINTER))


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> Any:  # type: ignore[override]
        return kind.record.fields[name].kind if name in kind.record.fields else None


def _place(context: Any, builder: Any, record: Any, word: int, kind: Any = types.int64) -> Any:
    return builder.bitcast(builder.gep(record, [cgutils.intp_t(word)]), context.get_data_type(kind).as_pointer())


@lower_getattr_generic(StructType)
def _read_field(context: Any, builder: Any, kind: StructType, record: Any, name: str) -> Any:
    field = kind.record.fields[name]
    if not isinstance(field.kind, types.Array):
        return context.unpack_value(builder, field.kind, _place(context, builder, record, field.word, field.kind))
    words = range(field.word, field.word + 1 + field.kind.ndim)
    address, *shape = (builder.load(_place(context, builder, record, word)) for word in words)
    return array_value(context, builder, field.kind, address, shape)


@lower_setattr_generic(StructType)
def _write_field(context: Any, builder: Any, call: Any, values: Any, name: str) -> None:
    field, record = call.args[0].record.fields[name], values[0]
    value = context.cast(builder, values[1], call.args[1], field.kind)
    if not isinstance(field.kind, types.Array):
        context.pack_value(builder, field.kind, value, _place(context, builder, record, field.word, field.kind))
        return
    view = context.make_array(field.kind)(context, builder, value)
    words = [builder.ptrtoint(view.data, cgutils.intp_t), *cgutils.unpack_tuple(builder, view.shape)]
    for word, each in enumerate(words, field.word):
        builder.store(each, _place(context, builder, record, word))


def array_value(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """Builds the C-contiguous array at an address."""
    element = context.get_data_type(kind.dtype)
    size = cgutils.intp_t(context.get_abi_sizeof(element))
    strides = [size]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    view = context.make_array(kind)(context, builder)
    populate_array(view, builder.inttoptr(address, element.as_pointer()), shape, strides, size, None)
    return view._getvalue()


def element_type(kind: Any) -> Any:
    """The Numba type that an argument such as np.float32, or a Struct's class, stands for."""
    return kind.instance_type if isinstance(kind, types.NumberClass) else kind


@intrinsic(lambda kind: types.int64)
def address_of(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """address_of(record): the number from which Python's `at` finds it."""
    return builder.ptrtoint(values[0], cgutils.intp_t)


@intrinsic(lambda address, record: record, arity=2)
def record_at(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """record_at(address, Record): the same as Record.at(address)."""
    return builder.inttoptr(values[0], WORD_POINTER)


@intrinsic(lambda array, shape: array.copy(ndim=len(shape)) if array.layout == "C" else None, arity=2)
def reshaped(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """reshaped(array, shape): a view of a C-contiguous array, with as many entries. It compiles faster than NumPy's."""
    address = builder.ptrtoint(context.make_array(kinds[0])(context, builder, values[0]).data, cgutils.intp_t)
    return array_value(
        context, builder, kinds[0].copy(ndim=len(kinds[1])), address, cgutils.unpack_tuple(builder, values[1])
    )


@intrinsic(lambda array: array.copy(dtype=types.float32) if array.dtype == types.complex64 else None)
def floats_of(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """floats_of(array): a C-contiguous complex64 array as float32, with a last axis twice as long."""
    view = context.make_array(kinds[0])(context, builder, values[0])
    *outer, last = cgutils.unpack_tuple(builder, view.shape)
    address, kind = builder.ptrtoint(view.data, cgutils.intp_t), kinds[0].copy(dtype=types.float32)
    return array_value(context, builder, kind, address, [*outer, builder.add(last, last)])


@lower_constant(StructType)
def _class_as_value(context: Any, builder: Any, kind: StructType, record: Any) -> Any:
    """A Struct's class may be named in a kernel, where only its type is used."""
    if not isinstance(record, type):
        raise TypeError("a record's address differs from run to run, so pass it to the kernel as an argument")
    return ir.Constant(WORD_POINTER, None)
