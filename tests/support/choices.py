"""The names that an argument takes, as the error for a wrong one lists them."""

import re

import pytest


def choices(make):
    """`make` is a function of the name."""
    with pytest.raises(ValueError) as refusal:
        make("?")
    listed = re.search(r"must be (?:one of )?((?:[\w-]+, )+)", str(refusal.value))[1]
    return listed.split(", ")[:-1]
