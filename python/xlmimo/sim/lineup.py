"""Lines the users' streams up on one time axis, with silence for those who have nothing to send."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


@dataclass
class _UserQueue:
    pieces: deque[tuple[np.ndarray, int]] = field(default_factory=deque)  # Samples, and the burst that they start.
    queued: int = 0
    burst_left: int = 0
    silence_left: int = 0
    continuous: bool = False  # Its latest samples were part of no burst.
    sporadic: bool = False  # It has been idle, so the others no longer wait for it.
    ended: bool = False

    @property
    def is_dry(self) -> bool:
        return not (self.pieces or self.silence_left)

    @property
    def may_pause(self) -> bool:
        return not (self.burst_left or self.continuous)

    @property
    def slot_left(self) -> int:
        """How long it is until the end of the burst that it has ready, or 0."""
        return (self.pieces[0][1] or self.burst_left) if self.pieces and not self.silence_left else 0

    def take(self, count: int) -> np.ndarray:
        if self.silence_left:
            self.silence_left -= count
            return np.zeros(count, np.complex64)
        samples, length = self.pieces.popleft()
        if count < len(samples):
            self.pieces.appendleft((samples[count:], 0))
        left = length or self.burst_left
        self.queued, self.burst_left, self.continuous = self.queued - count, max(left - count, 0), count > left
        return samples[:count]


class Lineup:
    """Users go in step, sample for sample. But between two of its bursts a user may sit out the others' next one.

    When all have paused, one burst's length of silence follows, as a receiver must hear past a frame's end.

    idle_after: how many seconds the others wait for a user's next burst, until the first time that it is late.
    on_idle: called with the user, that first time.
    """

    def __init__(self, num_users: int, idle_after: float, on_idle: Callable[[int], None]) -> None:
        self._idle_after, self._on_idle = idle_after, on_idle
        self._users = [_UserQueue(sporadic=idle_after == 0) for _ in range(num_users)]
        self._awaited: list[int] = []
        self._awaited_since = 0.0
        self._owed_silence = 0
        self._paused_since: float | None = None

    def put(self, user: int, samples: np.ndarray, burst_length: int = 0) -> None:
        """burst_length: of the burst that starts with these samples, if one does."""
        self._users[user].pieces.append((samples, burst_length))
        self._users[user].queued += len(samples)
        self._owed_silence, self._paused_since = burst_length or self._owed_silence, None

    def queued(self, user: int) -> int:
        return self._users[user].queued

    def set_ended(self, user: int, ended: bool) -> None:
        self._users[user].ended = ended

    def clear(self) -> None:
        self._users = [_UserQueue(sporadic=self._idle_after == 0) for _ in self._users]
        self._owed_silence = 0

    def is_over(self) -> bool:
        """Bursts outlast a user who has finished. Continuous streams, which may be endless, end with the shortest."""
        finished = [user for user in self._users if user.ended and user.is_dry]
        others = [user for user in self._users if not (user.ended and user.is_dry)]
        only_continuous = all(user.continuous or (user.pieces and not user.slot_left) for user in others)
        paused = any(user.silence_left for user in others)
        return bool(finished) and ((only_continuous and not paused) or not all(user.may_pause for user in finished))

    def take(self, now: float) -> np.ndarray | None:
        """The next samples [time, user], or None while they cannot be told."""
        if dry := [user for user in self._users if user.is_dry]:
            if len(dry) == len(self._users):
                return self._silence_after_bursts(now)
            slot = max(user.slot_left for user in self._users)
            if not slot or not all(user.may_pause for user in dry) or self._waits(now):
                return None
            for user in dry:
                user.silence_left = slot
        self._awaited = []
        count = min(user.silence_left or len(user.pieces[0][0]) for user in self._users)
        return np.stack([user.take(count) for user in self._users], axis=1)

    def _silence_after_bursts(self, now: float) -> np.ndarray | None:
        if not self._owed_silence or self.is_over() or not all(user.may_pause for user in self._users):
            return None
        self._paused_since = now if self._paused_since is None else self._paused_since
        if now - self._paused_since < self._idle_after:
            return None
        count, self._owed_silence = self._owed_silence, 0
        return np.zeros((count, len(self._users)), np.complex64)

    def _waits(self, now: float) -> bool:
        late = [index for index, user in enumerate(self._users) if user.is_dry and not (user.ended or user.sporadic)]
        if late != self._awaited:  # Many users on few cores come one by one, and none of them is idle.
            self._awaited, self._awaited_since = late, now
        if late and now - self._awaited_since < self._idle_after:
            return True
        for index in late:
            self._users[index].sporadic = True
            self._on_idle(index)
        return False
