"""Separate compilation: a kernel calls another through a symbol, and holds no copy of its code.

Numba would paste the callee into the caller, and optimise it again for every level of calls above it. Here each kernel
is compiled and cached once, whoever calls it. Helpers are the opposite case: they are always pasted, so they get no
machine code of their own, and are optimised only with their kernel.
"""

import functools
import hashlib
import importlib
import re
from typing import Any, NamedTuple

from llvmlite import binding
from numba.core import cgutils, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from .lowering import define, stand_in

_SYMBOL = re.compile(rb"xlmimo\.kernel\.[0-9a-f]{16}")


class Callee(NamedTuple):
    """A kernel, for one set of argument types."""

    module: str
    name: str
    arguments: tuple[Any, ...]

    @property
    def symbol(self) -> str:
        return f"xlmimo.kernel.{hashlib.sha256(repr(self).encode()).hexdigest()[:16]}"

    def load(self) -> None:
        getattr(importlib.import_module(self.module), self.name).export(self.arguments)


_exported: dict[str, Callee] = {}


def callees_in(code: bytes) -> list[Callee]:
    """The kernels that must be loaded before this compiled code is."""
    return [_exported[symbol.decode()] for symbol in dict.fromkeys(_SYMBOL.findall(code))]


class LinkedKernel(CPUDispatcher):
    def export(self, arguments: tuple[Any, ...]) -> tuple[str, Any]:
        """Compile or load the kernel for these types. Gives its symbol, and the type that it returns."""
        callee = Callee(self.py_func.__module__, self.py_func.__name__, arguments)
        self.compile(arguments)
        compiled: Any = self.overloads[arguments]
        symbol = callee.symbol
        binding.add_symbol(symbol, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
        _exported[symbol] = callee
        return symbol, compiled.signature.return_type

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """What compiled code sees in place of this object."""
        arity = self.py_func.__code__.co_argcount
        return define(stand_in(self.py_func), lambda *kinds: self.export(kinds)[1], self._call, arity)

    def _call(self, context: Any, builder: Any, kinds: Any, values: Any) -> Any:
        symbol, returned = self.export(tuple(kinds))
        convention = context.call_conv
        function = cgutils.get_or_insert_function(builder.module, convention.get_function_type(returned, kinds), symbol)
        status, result = convention.call_function(builder, function, returned, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return None if returned == types.none else result


class _KernelLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Numba would run some passes on each function first. They all come again once the module is whole."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Without the first of Numba's two rounds, which only serves to prune reference counts."""
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _PastedLibrary(_KernelLibrary):
    """Holds a helper's LLVM code for its callers, and never runs it."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        return _WithoutEnvironments(self._codegen)


class _WithoutEnvironments:
    """Numba stores each function's Python environment in its machine code, which a helper does not have."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def set_env(self, name: str, environment: Any) -> None:
        pass


class KernelCompiler(Compiler):
    library_class: type = _KernelLibrary

    def __init__(self, typing_context: Any, target_context: Any, library: Any, *others: Any) -> None:
        library = self.library_class(target_context.codegen(), "xlmimo")
        library.enable_object_caching()
        super().__init__(typing_context, target_context, library, *others)


class HelperCompiler(KernelCompiler):
    library_class = _PastedLibrary
