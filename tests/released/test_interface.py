"""Everything that a release offered is still there. Each interface.txt is a record: never edit it to pass."""

from pathlib import Path

import pytest
from support import interface

RELEASES = {name: interface.read(Path(__file__).with_name(name) / "interface.txt") for name in ("0.1.0", "0.2.0")}
FIRST = RELEASES["0.1.0"]
IN_ORDER = ("call", "command", "streams", "flag", "parameter")
# The one default that has changed: the receiver now chooses its own algorithm.
MAY_BE_AUTO = ("call uplink_receiver", "parameter xlmimo_uplink_receiver algorithm", "flag decode --algorithm")


def broken(released, now):
    """The names that a program written for `released` could no longer use as it did."""
    faults = [name for name in released if name not in now or not still_serves(name, released[name], now)]
    # A new argument must have a default, or old calls lack it.
    for name, details in now.items():
        kind, _, owner = name.partition(" ")
        if kind in ("call", "keywords") and f"call {owner}" in released:
            old = released[f"call {owner}"] + released.get(f"keywords {owner}", [])
            faults += [name for word in details if word not in old and "=" not in word and word[0] != "*"]
    return faults


def still_serves(name, old, now):
    kind, new = name.split()[0], now[name]
    if name in MAY_BE_AUTO and [word.replace("ncs-iga", "auto") for word in old] == new[: len(old)]:
        return True
    if kind == "required":
        return set(new) <= set(old)
    return new[: len(old)] == old if kind in IN_ORDER else set(old) <= set(new)


@pytest.mark.slow
@pytest.mark.parametrize("release", RELEASES)
def test_the_released_interface_holds(root, release):
    released, now = RELEASES[release], interface.describe(root / "grc")
    assert len(released) > 400
    assert {name: (released.get(name), now.get(name)) for name in broken(released, now)} == {}


@pytest.mark.parametrize(
    ("name", "edit", "allowed"),
    [
        ("call detect", lambda words: [*words, "extra=1"], True),
        ("call detect", lambda words: [*words[:4], "extra=1", *words[4:]], False),
        ("keywords sweep", lambda words: ["extra=1", *words], True),
        ("keywords sweep", lambda words: [*words, "extra"], False),
        ("call uplink_receiver", lambda words: [word.replace("ncs-iga", "auto") for word in words], True),
        ("call uplink_receiver", lambda words: [word.replace("ncs-iga", "lmmse") for word in words], False),
        ("call mimo_detector", lambda words: [word.replace("ncs-iga", "auto") for word in words], False),
        ("options xlmimo_mimo_detector algorithm", lambda words: words[1:], False),
        ("streams xlmimo_uplink_receiver outputs", lambda words: words[::-1], False),
        ("required decode", lambda words: [*words, "out"], False),
        ("flag decode --out", None, False),
    ],
)
def test_the_comparison_tells_additions_from_breaks(name, edit, allowed):
    now = {key: edit(words) if key == name else words for key, words in FIRST.items() if edit or key != name}
    assert broken(FIRST, now) == ([] if allowed else [name])
