"""Whether anyone still reads a block."""

import math
import time
from collections.abc import Iterable
from typing import Any

from .internals import watch

_GRACE_SECONDS = 1.0  # Ample for a short recording to reach the readers that remain.


class Audience:
    """The readers of a block's streams and messages during one run; None stands for one that cannot be watched.

    Once a reader such as a Head block has ended, its buffer fills, and then the scheduler ends the writer. With
    buffers as large as ours, that can take minutes.
    """

    def __init__(self, readers: Iterable[Any] = (), subscribers: Iterable[Any] = ()) -> None:
        watches = [watch(reader) for reader in set(readers)]
        # One that has ended already is left over from an earlier run.
        self._watched = [done for done in watches if done and not done()]
        self._all_watched = None not in watches
        self._subscribers = list(subscribers)
        self._deadline = math.inf

    def has_left(self) -> bool:
        """Whether every reader has ended, and every subscriber is a block of ours that has given up.

        A subscriber that merely ended may have done so because another block that feeds it did.
        """
        return (
            self._all_watched
            and bool(self._watched or self._subscribers)
            and all(done() for done in self._watched)
            and all(getattr(block, "_gave_up", False) for block in self._subscribers)
        )

    def is_leaving(self) -> bool:
        """Whether some reader ended a while ago."""
        if self._deadline == math.inf and any(done() for done in self._watched):
            self._deadline = time.monotonic() + _GRACE_SECONDS
        return time.monotonic() >= self._deadline
