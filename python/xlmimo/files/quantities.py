"""Numbers as radio engineers type them: 1e3, 1M, 100n, 2.4 GHz."""

import math
import re

_EXPONENTS = {"p": -12, "n": -9, "u": -6, "\N{MICRO SIGN}": -6, "\N{GREEK SMALL LETTER MU}": -6, "m": -3}
_EXPONENTS |= {"": 0, "k": 3, "K": 3, "M": 6, "G": 9}
_QUANTITY = re.compile(
    rf"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eE]([+-]?\d{{1,4}}))?\s*([{''.join(_EXPONENTS)}]?)(?i:hz|s|s/s|sps|db)?"
)
_MAX_LENGTH = 100


def parse_number(text: str) -> float:
    plain = text.strip().replace("\N{MINUS SIGN}", "-")
    if len(plain) <= _MAX_LENGTH and (found := _QUANTITY.fullmatch(plain)):
        # In one step, so that 100n is exactly 1e-7.
        return float(f"{found[1]}e{int(found[2] or 0) + _EXPONENTS[found[3]]}")
    try:
        return float(plain)
    except ValueError:
        remedy = "write a decimal point, and no comma" if "," in text else "write it as 0.02, 1e3, 1M or 100n"
        raise ValueError(f"{text[:_MAX_LENGTH]!r} is not a number; {remedy}") from None


def parse_whole(text: str) -> int:
    try:
        return int(text)  # A seed may have more digits than a float.
    except ValueError:
        number = parse_number(text)
    if not (math.isfinite(number) and number.is_integer()):
        raise ValueError(f"{text!r} is not a whole number")
    return int(number)
