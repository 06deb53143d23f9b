"""Kinds of value that several subcommands read, and how they warn."""

import argparse
import re
import sys
from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any

from ..files.quantities import parse_number, parse_whole


def read_numbers_freely(parser: argparse.ArgumentParser) -> None:
    """Let every option of type int or float take 1e3, 1M and 100n."""
    parser.register("type", int, _explaining(parse_whole))
    parser.register("type", float, _explaining(parse_number))
    # So that -100k and -4:10:2 are values, and not unknown flags.
    parser._negative_number_matcher = re.compile(r"-\.?\d")


def flags_among(words: Sequence[str], parser: argparse.ArgumentParser) -> set[str]:
    """The full names of the flags in words that `parser` has accepted, so that a default can be told from a choice."""
    known = parser._option_string_actions
    typed = {word.partition("=")[0] for word in takewhile("--".__ne__, words) if word.startswith("--")}
    return {flag for word in typed for flag in ([word] if word in known else known) if flag.startswith(word)}


def _explaining(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    def parsed(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parsed


def code_rate(text: str) -> float | None:
    numerator, slash, denominator = text.partition("/")
    try:
        return None if text.lower() == "none" else float(numerator) / float(denominator if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate such as 0.75 or 3/4, or none") from None


def add_force(parser: Any) -> None:
    parser.add_argument(
        "--force", action="store_true", help="replace files that are in the way, though this command did not make them"
    )


def warn(*warnings: str) -> None:
    for warning in warnings:
        print(f"xlmimo: warning: {warning}", file=sys.stderr)
