"""Kinds of value that several subcommands read."""

import argparse


def code_rate(text: str) -> float | None:
    numerator, slash, denominator = text.partition("/")
    try:
        return None if text.lower() == "none" else float(numerator) / float(denominator if slash else 1)
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate such as 0.75 or 3/4, or none") from None
