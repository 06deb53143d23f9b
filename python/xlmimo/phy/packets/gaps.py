"""Where data is missing from what arrived of a user's bytes."""

from typing import NamedTuple

_MOST_NAMED = 50


class Gap(NamedTuple):
    at: int  # How many bytes arrived before it.
    length: int | None  # None where that is not known.

    def __str__(self) -> str:
        return f"{'data is' if self.length is None else f'{self.length} bytes are'} missing at byte {self.at}"


class Gaps:
    """Keeps the first ones and the latest, and counts all."""

    def __init__(self) -> None:
        self.latest: Gap | None = None
        self._first: list[Gap] = []
        self._count = 0
        self._total: int | None = 0  # Of their lengths.

    def add(self, gap: Gap) -> None:
        """One at the same place as the latest is joined to it."""
        self._total = _sum(self._total, gap.length)
        if self.latest and self.latest.at == gap.at:
            gap = Gap(gap.at, _sum(self.latest.length, gap.length))
            self._count -= 1
        self.latest, self._first = gap, [*self._first[: self._count], gap][:_MOST_NAMED]
        self._count += 1

    def in_words(self, arrived: int, ends_in_a_gap: bool = False, sent: int | None = None) -> list[str]:
        """A phrase for each, and for any at the end of the bytes that have `arrived`."""
        phrases = [str(gap) for gap in self._first]
        if unnamed := self._count - len(phrases):
            phrases.append(f"data is missing at {unnamed} more places")
        rest = None if sent is None or self._total is None else sent - arrived - self._total
        if rest is not None:
            ends_in_a_gap = rest > 0
        if ends_in_a_gap:
            phrases.append(f"{Gap(arrived, rest)}, the end")
        return phrases


def _sum(first: int | None, second: int | None) -> int | None:
    return None if first is None or second is None else first + second
