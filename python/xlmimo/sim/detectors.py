"""The detectors that a sweep compares: an algorithm or a user's function, with its options."""

import functools
import hashlib
import importlib
import inspect
import os
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from ..files.quantities import parse_number
from ..phy.checks import one_of, real_number, whole_number
from ..phy.detection.llr import LLR_ALGORITHMS

_DIRECT = ("lmmse", "zf", "mf", "auto", "list", "exact")
_TRUTH = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}


@dataclass(frozen=True)
class Detector:
    algorithm: str | Callable[..., Any] = field(compare=False)  # A user's object may have no hash; labels differ.
    label: str
    iterations: int | None = None
    damping: float | None = None
    guard: bool = True
    turns: int = 1  # Of detection and decoding.
    draws: int | None = None  # A lower limit than the sweep's, for a detector that is costly.

    @property
    def iterates(self) -> bool:
        return isinstance(self.algorithm, str) and self.algorithm not in _DIRECT

    def options(self) -> dict[str, Any]:
        """As `detect` takes them."""
        return {name: getattr(self, name) for name in ("algorithm", "iterations", "damping", "guard")}

    def settings(self) -> dict[str, Any]:
        """All that decides its results, in plain values."""
        name = self.algorithm if isinstance(self.algorithm, str) else _fingerprint(self.algorithm)
        return self.options() | {"algorithm": name, "turns": self.turns, "label": self.label}


_OPTIONS = tuple(each.name for each in fields(Detector))


def parse_detector(spec: Any, names: Iterable[str] = LLR_ALGORITHMS, **defaults: Any) -> Detector:
    """From "NAME[,option=value...]", a function, or a mapping of "algorithm" and the options.

    NAME is an algorithm, or a function as FILE.py:FUNCTION or MODULE:FUNCTION.
    """
    if isinstance(spec, str):
        spec = _split(spec)
    elif callable(spec):
        spec = {"algorithm": spec}
    if not isinstance(spec, Mapping) or "algorithm" not in spec:
        raise ValueError(f"a detector is a name, a function, or a dict with the key 'algorithm', not {spec!r}")
    options = {one_of("a detector's option", key, _OPTIONS): value for key, value in spec.items() if value is not None}
    algorithm = options.pop("algorithm", None)
    if isinstance(algorithm, str) and ":" in algorithm:
        algorithm = _load_function(algorithm)
    elif not callable(algorithm):
        algorithm = one_of("algorithm", algorithm, names)
    options = {key: _checked(key, value) for key, value in options.items()}
    options.setdefault("label", _default_label(algorithm, options))
    return Detector(algorithm, **defaults | options)


def _split(text: str) -> dict[str, str]:
    name, *parts = (part.strip() for part in text.split(","))
    for part in parts:
        if "=" not in part:
            raise ValueError(f"{part!r} in detector {text!r} is not option=value; put spaces between detectors")
    return {key.strip(): value.strip() for key, _, value in (part.partition("=") for part in parts)} | {
        "algorithm": name
    }


def _checked(option: str, value: Any) -> Any:
    if option == "label":
        return str(value)
    if option == "guard":
        return _TRUTH[one_of(option, str(value), _TRUTH)]
    if isinstance(value, str):
        with suppress(ValueError):
            value = parse_number(value)
    return real_number(option, value, 0, 1) if option == "damping" else whole_number(option, value, 1)


def _default_label(algorithm: Any, options: dict[str, Any]) -> str:
    function = getattr(algorithm, "func", algorithm)
    name = algorithm if isinstance(algorithm, str) else getattr(function, "__name__", type(function).__name__)
    notes = [] if options.get("guard", True) else ["unguarded"]
    notes += [f"{option} {options[option]:g}" for option in ("damping", "turns") if option in options]
    return f"{name} ({', '.join(notes)})" if notes else name


def _load_function(name: str) -> Callable[..., Any]:
    home, _, attribute = name.rpartition(":")
    try:
        module = _run_file(Path(os.path.expanduser(home))) if home.endswith(".py") else importlib.import_module(home)
    except Exception as error:
        raise ValueError(f"cannot load the detector {name} ({error!r}); give FILE.py:FUNCTION") from error
    function = getattr(module, attribute, None)
    if not callable(function):
        raise ValueError(f"{home} has no function {attribute!r}")
    return function


def _run_file(file: Path) -> types.ModuleType:
    """The module leaves sys.modules again, so that its functions travel to a cluster whole and not by name."""
    module = types.ModuleType("_xlmimo_detector")
    module.__file__ = str(file.resolve())
    folder = str(file.resolve().parent)
    sys.path.insert(0, folder)
    sys.modules[module.__name__] = module
    try:
        exec(compile(file.read_bytes(), module.__file__, "exec"), module.__dict__)
    finally:
        del sys.modules[module.__name__]
        sys.path.remove(folder)
    return module


def _fingerprint(function: Callable[..., Any]) -> str:
    """Changes when the function's code does, even in a branch that its probe does not reach."""
    return "function " + hashlib.sha256(repr(list(_traits(function, []))).encode()).hexdigest()[:12]


def _traits(value: Any, seen: list[Any]) -> Iterator[object]:
    """Code, and the constants that it depends on. What can change while it runs, such as a list, is left out."""
    if any(value is other for other in seen):
        return
    parts: list[Any] = []
    if isinstance(value, str | bytes | int | float | complex):
        yield value
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, tuple):
        parts = list(value)
    elif isinstance(value, types.CodeType):
        parts = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, functools.partial):
        parts = [value.func, value.args, *value.keywords.items()]
    elif inspect.isfunction(value):
        outer = inspect.getclosurevars(value)
        # Of the globals, only those of its own module: a library's functions are not followed.
        own = [used for used in outer.globals.values() if getattr(used, "__module__", None) in (None, value.__module__)]
        parts = [
            value.__code__,
            value.__defaults__,
            *(value.__kwdefaults__ or {}).items(),
            *outer.nonlocals.values(),
            *own,
        ]
    elif callable(value):
        parts = [
            getattr(value, "__func__", None) or getattr(value, "py_func", None) or vars(type(value)).get("__call__")
        ]
        parts = [part for part in parts if inspect.isfunction(part)]
    for part in parts:
        yield from _traits(part, [*seen, value])
