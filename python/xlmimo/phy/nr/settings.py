"""What a carrier and a grant share: they are fixed once made, and refuse what they cannot do by name."""

import inspect
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..checks import suggestion

# By a piece of a keyword, in lower case and without underscores, so that MATLAB's and 3GPP's names are caught too.
_OUT_OF_SCOPE = {
    "ptrs": "PT-RS",
    "phasetracking": "PT-RS",
    "frequencyhopping": "frequency hopping",
    "secondhop": "frequency hopping",
    "pucch": "PUCCH",
    "prach": "PRACH",
    "blind": "finding grants blindly",
    "extended": "the extended cyclic prefix",
    "7p5": "the 7.5 kHz frequency shift",
}


class FrozenSettings:
    """An immutable, hashable set of attributes, which remembers the keywords that it was made from."""

    _stated: dict[str, Any]
    _key: tuple[Any, ...]

    @classmethod
    def keywords(cls) -> list[str]:
        return [name for name in inspect.signature(cls).parameters if name != "unknown"]

    def stated(self) -> dict[str, Any]:
        """The keywords that make an equal object, without those that only repeat what follows from the rest."""
        return dict(self._stated)

    def _freeze(self, stated: dict[str, Any]) -> None:
        key = tuple(vars(self).values())
        vars(self).update(_stated={name: value for name, value in stated.items() if value is not None}, _key=key)

    def __setattr__(self, name: str, value: Any) -> None:
        if "_key" in vars(self):
            raise AttributeError(f"a {type(self).__name__} cannot change; use replace({name}=...)")
        vars(self)[name] = value

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self._stated.items())})"


def refuse_unknown(what: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name in known:
            continue
        plain = str(name).lower().replace("_", "").replace("-", "")
        for piece, feature in _OUT_OF_SCOPE.items():
            if piece in plain:
                raise ValueError(f"{feature} is not supported, so {what} takes no {name!r}; turn it off at the UE")
        hint = suggestion(name, known) or f" The settings are {', '.join(known)}."
        raise ValueError(f"{what} has no setting {name!r}.{hint}")


def flag(name: str, value: object) -> bool:
    if type(value) is bool:
        return value
    if isinstance(value, int | float | np.bool_ | np.integer) and value in (0, 1):
        return bool(value)
    raise ValueError(f"{name} must be true or false, not {value!r}")


def check_follows(name: str, stated: Any, found: Any, source: str) -> None:
    """A value that follows from the others may be stated too, but must then agree."""
    if stated is not None and not np.array_equal(stated, found):
        raise ValueError(f"{name} is {found} by {source}, not {stated!r:.60}; correct it, or leave it out")
