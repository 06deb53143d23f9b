"""Teaches Numba LLVM's vector types. Kernels use them through `vectors`."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from llvmlite import binding, ir
from numba.core import cgutils, config, types
from numba.core.extending import lower_builtin, models, register_model
from numba.core.typing.templates import AbstractTemplate, infer_global, signature

from .checked import CHECKED


def _native_width() -> int:
    """The lanes of one register on the processor that Numba compiles for, which its cache is keyed on too."""
    features = getattr(config, "CPU_FEATURES", None)
    if features is None:
        try:
            features = binding.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


WIDTH = _native_width()
FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
INTS = ir.VectorType(ir.IntType(32), WIDTH)
SHORT_WIDTH = 2 * WIDTH
SHORTS = ir.VectorType(ir.IntType(16), SHORT_WIDTH)
VECTOR_BYTES = 4 * WIDTH
BYTE_POINTER = ir.IntType(8).as_pointer()


class Lanes(types.Type):
    """The Numba type of a vector."""


REAL, COMPLEX, MASK = Lanes("float32_lanes"), Lanes("complex64_lanes"), Lanes("boolean_lanes")
SHORT, SHORT_MASK = Lanes("int16_lanes"), Lanes("int16_boolean_lanes")
_PAIR = ir.LiteralStructType([FLOATS, FLOATS])
_LLVM_TYPES = {
    REAL: FLOATS,
    COMPLEX: _PAIR,
    MASK: ir.VectorType(ir.IntType(1), WIDTH),
    SHORT: SHORTS,
    SHORT_MASK: ir.VectorType(ir.IntType(1), SHORT_WIDTH),
}


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, _LLVM_TYPES[kind])


class Pair(NamedTuple):
    """A complex vector while its code is being built."""

    real: Any
    imag: Any


def define(name: Any, result: Callable[..., Any], emit: Callable[..., Any], *arities: int) -> Any:
    """Make the function or operator `name` work in kernels, as code built in place by `emit`.

    `result` gives the type returned for the arguments' types, or None where it does not apply. Building in place
    compiles many times faster than Numba's `overload`, which makes a function of each operation. Gives the Numba
    type of `name`.
    """

    class Template(AbstractTemplate):
        key = name

        def generic(self, args: Any, kws: Any) -> Any:
            args = [types.unliteral(kind) for kind in args]
            found = result(*args) if len(args) in arities else None
            return None if found is None else signature(found, *args)

    def lower(context: Any, builder: Any, call: Any, values: Any) -> Any:
        # Loops over vectors are short, and unrolling them costs more in set-up than it saves. Kernels on int16
        # are spared, as they also have plain loops for LLVM to vectorise.
        kinds = [*call.args, call.return_type]
        if not context.enable_nrt and any(isinstance(kind, Lanes) for kind in kinds) and not _any_short(kinds):
            builder.function.attributes.add("optsize")
        found = emit(context, builder, call.args, values)
        if isinstance(found, Pair):
            return cgutils.make_anonymous_struct(builder, list(found), _PAIR)
        return context.get_dummy_value() if found is None else found

    infer_global(name, kind := types.Function(Template))
    if getattr(name, "__module__", None) != operator.add.__module__:
        for arity in arities:
            lower_builtin(name, *[types.Any] * arity)(lower)
    elif arities == (1,):
        lower_builtin(name, Lanes)(lower)
    else:
        for pair in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
            lower_builtin(name, *pair)(lower)
    return kind


def stand_in(emit: Callable[..., Any]) -> Any:
    """The Python function by which kernels name the code that `emit` builds."""

    def function(*arguments: Any) -> Any:
        raise TypeError(f"{emit.__name__} works only inside a kernel")

    function.__name__, function.__doc__ = emit.__name__, emit.__doc__
    return function


def intrinsic(result: Callable[..., Any], arity: int | tuple[int, ...] = 1) -> Callable[[Callable[..., Any]], Any]:
    """`define` as a decorator of `emit(context, builder, kinds, values)`, which gives the function its name."""

    def register(emit: Callable[..., Any]) -> Any:
        function = stand_in(emit)
        define(function, result, emit, *(arity if isinstance(arity, tuple) else (arity,)))
        return function

    return register


def lanewise(name: Any, emit: Callable[..., Any], result: Any = None) -> None:
    """`define` an operation whose `emit(builder, ...)` gets scalars broadcast to all lanes, and complex as Pair.

    With no `result`, it gives an int16 vector where any argument is one, a complex vector where any is complex,
    and else a real one.
    """

    def typed(*kinds: Any) -> Any:
        is_operator = name.__module__ == operator.add.__module__
        if not all(isinstance(kind, Lanes | types.Number) for kind in kinds):
            return None
        if is_operator and not any(isinstance(kind, Lanes) for kind in kinds):
            return None
        if _any_short(kinds):
            return SHORT_MASK if result == MASK else result or SHORT
        return result or (COMPLEX if any(is_complex(kind) for kind in kinds) else REAL)

    def build(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        convert = as_shorts if result == SHORT or _any_short(kinds) else as_lanes
        return emit(builder, *map(functools.partial(convert, context, builder), kinds, values))

    define(name, typed, build, emit.__code__.co_argcount - 1)


def _any_short(kinds: Iterable[Any]) -> bool:
    return any(kind in (SHORT, SHORT_MASK) for kind in kinds)


def is_complex(kind: Any) -> bool:
    return kind == COMPLEX or isinstance(kind, types.Complex)


def as_lanes(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if is_complex(kind):
        part = REAL if kind == COMPLEX else kind.underlying_float
        return Pair(*(as_lanes(context, builder, part, builder.extract_value(value, index)) for index in (0, 1)))
    if isinstance(kind, Lanes):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * WIDTH)


def as_shorts(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, Lanes):
        return value
    first = builder.insert_element(SHORTS(None), context.cast(builder, value, kind, types.int16), ir.IntType(32)(0))
    return shuffle(builder, first, first, [0] * SHORT_WIDTH)


def as_pair(value: Any) -> Pair:
    return value if isinstance(value, Pair) else Pair(value, FLOATS(0.0))


def shuffle(builder: Any, low: Any, high: Any, lanes: Iterable[int]) -> Any:
    lanes = list(lanes)
    return builder.shuffle_vector(low, high, ir.VectorType(ir.IntType(32), len(lanes))(lanes))


def call_llvm(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(FLOATS, [FLOATS] * len(values))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32"), values)


def prefetch(builder: Any, pointer: Any) -> None:
    """Start the cache line of an int8 pointer on its way, to be read as data."""
    number = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [BYTE_POINTER, number, number, number])
    function = builder.module.declare_intrinsic("llvm.prefetch", [BYTE_POINTER], kind)
    builder.call(function, [pointer, number(0), number(2), number(1)])


def address(context: Any, builder: Any, array_type: Any, array: Any, index: list[Any], size: Any) -> Any:
    """A pointer to the vector that starts at `index` of a C-contiguous float32 or int16 array.

    `size` is the number of bytes that will be read or written there, for the checked mode.
    """
    view = context.make_array(array_type)(context, builder, array)
    pointer = cgutils.get_item_pointer(context, builder, array_type, view, index, wraparound=False, boundscheck=False)
    if CHECKED and size:
        _check_access(context, builder, view, index, pointer, cgutils.intp_t(size) if isinstance(size, int) else size)
    return builder.bitcast(pointer, (SHORTS if array_type.dtype == types.int16 else FLOATS).as_pointer())


def _check_access(context: Any, builder: Any, view: Any, index: list[Any], pointer: Any, size: Any) -> None:
    """Raise IndexError unless each index but the last is within its axis, and all the bytes are within the array.

    The last index may run on into later rows, as some kernels step through an array with it alone.
    """
    first, start = (builder.ptrtoint(each, cgutils.intp_t) for each in (view.data, pointer))
    offset, room = builder.sub(start, first), builder.mul(view.nitems, view.itemsize)
    outside = builder.icmp_signed("<", offset, cgutils.intp_t(0))
    outside = builder.or_(outside, builder.icmp_signed(">", builder.add(offset, size), room))
    for place, length in zip(index[:-1], cgutils.unpack_tuple(builder, view.shape), strict=False):
        outside = builder.or_(outside, builder.icmp_unsigned(">=", place, length))
    with cgutils.if_unlikely(builder, outside):
        message = f"a vector load or store is outside its array, in {context.fndesc.modname}.{context.fndesc.qualname}"
        context.call_conv.return_user_exc(builder, IndexError, (message,))
