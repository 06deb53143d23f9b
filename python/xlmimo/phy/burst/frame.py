"""The frame description that drives transmitter and receiver alike."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..checks import MAX_USERS, real_number, suggestion, whole_number
from ..coding.payload import payload_size
from ..modulation.constellation import Constellation, per_user
from . import frame_layout as layout

MAX_FFT_SIZE = 16384
MAX_LENGTH = 1 << 22
MAX_SYMBOLS = 1 << 27  # Data symbols of all users on all subcarriers.


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Frame:
    """Training slots, in which users take turns, and then data symbols that all users send at once.

    A bin is a number from -fft_size/2 to fft_size-1; negative ones count back from the end.

    num_users, fft_size, data_symbols: the frame's size.
    prefix: samples of cyclic prefix before each data symbol; a quarter of the FFT by default.
    sample_rate: in samples a second; it only scales times and frequencies that are reported or simulated.
    used_bins: how many bins around the unused DC bin, or a list. Data fills those without a pilot in this order.
    pilot_bins: how many tracking pilots, spread evenly, or a list.
    pilot_values: a value for each pilot, or such a list for each user, or for each user a list of such lists for
        successive data symbols, repeated as needed; pseudo-random QPSK by default.
    pilot_signs: factors for the pilots of successive data symbols, repeated as needed.
    training_prefix, training_repeats: a slot is a cyclic prefix and that many copies of one symbol.
    training_comb: users that share a slot; user n takes the bins equal to n modulo this.
    training_slots: each user's slot; n // training_comb by default.
    training_values: a value for each bin of the FFT, or such a list for each user; pseudo-random QPSK by default.
    training_covers: for each user, a factor for each slot. Every user then sends its training in every slot.
    training_every: the training comes again after that many data symbols.
    zero_prefix, zero_suffix: silent samples before and after every training slot and data symbol.
    constellation: a name, points in label order or a gr-digital object; or a list with one for each user.
    code_rate: rate of the 5G NR LDPC code, or None for no code.
    scrambling: whether coded bits are scrambled, or each user's c_init (TS 38.211 clause 6.3.1.1).
    """

    num_users: int
    fft_size: int = 64
    prefix: int = None  # type: ignore[assignment]
    data_symbols: int = 40
    sample_rate: float = 1e6
    used_bins: int | Sequence[int] | None = None
    pilot_bins: int | Sequence[int] = 4
    pilot_values: Sequence[Any] | None = None
    pilot_signs: Sequence[complex] | None = None
    training_prefix: int = None  # type: ignore[assignment]
    training_repeats: int = 2
    training_comb: int = 1
    training_slots: Sequence[int] | None = None
    training_values: Sequence[Any] | None = None
    constellation: Any = "16qam"
    code_rate: float | None = None
    scrambling: bool | Sequence[int] = True
    zero_prefix: int = 0
    zero_suffix: int = 0
    training_covers: Sequence[Sequence[complex]] | None = None
    training_every: int | None = None

    def __post_init__(self) -> None:
        # Fields become plain numbers and tuples, so that frames compare, hash and save by value.
        self._settle_sizes()
        self._settle_tables()
        self._settle_payload()
        if self.length > MAX_LENGTH or self.data_symbols * self.fft_size * self.num_users > MAX_SYMBOLS:
            raise ValueError(
                f"the frame is too large: the limits are {MAX_LENGTH} samples, and {MAX_SYMBOLS} for data_symbols x "
                "fft_size x num_users; use fewer data symbols, or more users to a training slot (training_comb)"
            )
        if not self.num_subcarriers:
            raise ValueError("no bin is left for data; use fewer pilot_bins or more used_bins")
        layout.check_training(self.training, self.covers)
        layout.check_pilots(self.pilots)
        if self.code_rate is not None:
            payload_size(min(map(self.coded_bits, range(self.num_users))), self.code_rate)

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _settle_sizes(self) -> None:
        for name, least, most in (
            ("num_users", 1, MAX_USERS),
            ("fft_size", 16, MAX_FFT_SIZE),
            ("data_symbols", 1, MAX_LENGTH),
            ("training_repeats", 1, 64),
            ("training_comb", 1, MAX_USERS),
            ("zero_prefix", 0, MAX_LENGTH),
            ("zero_suffix", 0, MAX_LENGTH),
        ):
            self._set(name, whole_number(name, getattr(self, name), least, most))
        if self.training_every is not None:
            self._set("training_every", whole_number("training_every", self.training_every, 1, MAX_LENGTH))
        prefix = self.fft_size // 4 if self.prefix is None else self.prefix
        self._set("prefix", whole_number("prefix", prefix, 0, self.fft_size))
        prefix = self.prefix if self.training_prefix is None else self.training_prefix
        self._set("training_prefix", whole_number("training_prefix", prefix, 0, self.fft_size))
        self._set("sample_rate", real_number("sample_rate", self.sample_rate, least=1))

    def _settle_tables(self) -> None:
        if self.used_bins is not None:
            self._set("used_bins", layout.count_or_bins("used_bins", self.used_bins, self.fft_size))
        self._set("pilot_bins", layout.count_or_bins("pilot_bins", self.pilot_bins, self.fft_size))
        if self.pilot_values is not None:
            self._set("pilot_values", layout.pilot_table(self.pilot_values, len(self.pilot_indices), self.num_users))
        if self.training_covers is not None:
            if self.training_slots is not None:
                raise ValueError("with training_covers every user sends in every slot; leave training_slots out")
            self._set("training_covers", layout.cover_table(self.training_covers, self.num_users, 2 * MAX_USERS))
        for name, width, rows in (("training_values", self.fft_size, self.num_users), ("pilot_signs", None, None)):
            if getattr(self, name) is not None:
                self._set(name, layout.value_table(name, getattr(self, name), width, rows))
        if self.training_slots is not None:
            self._set("training_slots", self._for_each_user("training_slots", self.training_slots, 2 * MAX_USERS))

    def _settle_payload(self) -> None:
        each = per_user(self.constellation, self.num_users)
        plain = tuple(entry.name or entry.values for entry in each)
        self._set("constellation", plain[0] if plain.count(plain[0]) == len(plain) else plain)
        if self.code_rate is not None:
            self._set("code_rate", real_number("code_rate", self.code_rate, 0.05, 0.95))
        if not isinstance(self.scrambling, bool):
            self._set("scrambling", self._for_each_user("scrambling", self.scrambling, 2**31 - 1))

    def _for_each_user(self, name: str, values: Any, most: int) -> tuple[int, ...]:
        if isinstance(values, str) or not isinstance(values, Iterable) or len(values := list(values)) != self.num_users:
            raise ValueError(f"{name} must list a number for each of the {self.num_users} users, not {values!r:.60}")
        return tuple(whole_number(f"each entry of {name}", value, 0, most) for value in values)

    def replace(self, **changes: Any) -> Frame:
        """A copy with some fields changed."""
        check_field_names(changes)
        return dataclasses.replace(self, **changes)

    def given_fields(self) -> list[str]:
        """The fields that say something: not None, and no silence of no length."""
        unset = {name for name in ("zero_prefix", "zero_suffix") if not getattr(self, name)}
        return [name for name in FIELDS if getattr(self, name) is not None and name not in unset]

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)!r:.60}" for name in self.given_fields())
        return f"Frame({', '.join(shown)})"

    def __hash__(self) -> int:
        # Caches look frames up once a frame; equality settles the rare clash.
        return hash((self.num_users, self.fft_size, self.prefix, self.data_symbols, self.training_comb))

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in FIELDS}

    @cached_property
    def used_indices(self) -> np.ndarray:
        """FFT indices [U] of the data bins in the order sent, and then of the pilots."""
        used = layout.used_indices(self.used_bins, self.fft_size)
        pilots = layout.pilot_indices(self.pilot_bins, used, self.fft_size)
        return layout.read_only(np.concatenate([used[~np.isin(used, pilots)], pilots]))

    @cached_property
    def num_subcarriers(self) -> int:
        """K, the bins that carry data."""
        pilots = self.pilot_bins if isinstance(self.pilot_bins, int) else len(self.pilot_bins)
        return len(self.used_indices) - pilots

    @property
    def data_indices(self) -> np.ndarray:
        return self.used_indices[: self.num_subcarriers]

    @property
    def pilot_indices(self) -> np.ndarray:
        return self.used_indices[self.num_subcarriers :]

    @cached_property
    def frequencies(self) -> np.ndarray:
        """Signed bin numbers [U], in the order of `used_indices`."""
        return layout.read_only(layout.signed(self.used_indices, self.fft_size))

    @cached_property
    def slots(self) -> np.ndarray:
        """Each user's training slot [N]. With covers, all count as the first slot's, and so share its values."""
        if self.training_covers is not None:
            return layout.read_only(np.zeros(self.num_users, int))
        default = np.arange(self.num_users) // self.training_comb
        return layout.read_only(default if self.training_slots is None else np.array(self.training_slots))

    @cached_property
    def num_slots(self) -> int:
        return int(self.slots.max()) + 1 if self.training_covers is None else len(self.training_covers[0])

    @cached_property
    def covers(self) -> np.ndarray:
        """The factor [N, slot] on each user's training in each slot."""
        own_slot = self.slots[:, None] == np.arange(self.num_slots)
        return layout.read_only(np.array(self.training_covers or own_slot, np.complex64))

    @cached_property
    def training(self) -> np.ndarray:
        """What each user sends in a slot [N, U], before its cover."""
        teeth = (self.frequencies - np.arange(self.num_users)[:, None]) % self.training_comb == 0
        if self.training_values is not None:
            values = np.array(self.training_values)[..., self.used_indices]
        else:
            by_slot = [layout.pseudo_random(f"training {slot}", self.fft_size) for slot in range(self.num_slots)]
            values = np.array(by_slot)[:, self.used_indices][self.slots] * np.sqrt(self.training_comb)
        return layout.read_only((values * teeth).astype(np.complex64))

    @cached_property
    def pilots(self) -> np.ndarray:
        """The tracking pilots [S, P, N]."""
        shape = (self.data_symbols, len(self.pilot_indices))
        if self.pilot_values is not None:
            table = np.array(self.pilot_values)
            table = table if table.ndim == 3 else np.atleast_2d(table)[:, None]
            table = table[:, np.arange(self.data_symbols) % table.shape[1]]
            values = np.broadcast_to(table.transpose(1, 2, 0), (*shape, self.num_users))
        else:
            each = [layout.pseudo_random(f"pilots {user}", shape[0] * shape[1]) for user in range(self.num_users)]
            values = np.stack(each, axis=-1).reshape(*shape, self.num_users)
        signs = np.resize(np.array(self.pilot_signs or 1), self.data_symbols)
        return layout.read_only(np.ascontiguousarray(values * signs[:, None, None], np.complex64))

    @property
    def _silence(self) -> int:
        return self.zero_prefix + self.zero_suffix

    @property
    def slot_length(self) -> int:
        return self._silence + self.training_prefix + self.training_repeats * self.fft_size

    @property
    def symbol_length(self) -> int:
        return self._silence + self.prefix + self.fft_size

    @property
    def training_length(self) -> int:
        return self.num_slots * self.slot_length

    @property
    def length(self) -> int:
        """Samples in the whole frame."""
        return self.num_trainings * self.training_length + self.data_symbols * self.symbol_length

    @property
    def num_trainings(self) -> int:
        """How often the training is sent. None follows the last data symbol."""
        return -(-self.data_symbols // (self.training_every or self.data_symbols))

    @cached_property
    def slot_starts(self) -> np.ndarray:
        """The first sample [training, slot] of each slot's cyclic prefix."""
        period = self.training_length + (self.training_every or 0) * self.symbol_length
        within = np.arange(self.num_slots) * self.slot_length + self.zero_prefix
        return layout.read_only(np.arange(self.num_trainings)[:, None] * period + within)

    @cached_property
    def symbol_starts(self) -> np.ndarray:
        """The first sample [S] of each data symbol's cyclic prefix."""
        symbols = np.arange(self.data_symbols)
        trainings = symbols // (self.training_every or self.data_symbols) + 1
        return layout.read_only(trainings * self.training_length + symbols * self.symbol_length + self.zero_prefix)

    @property
    def subcarrier_spacing(self) -> float:
        """In hertz."""
        return self.sample_rate / self.fft_size

    @cached_property
    def constellations(self) -> tuple[Constellation, ...]:
        """Each user's constellation."""
        return per_user(self.constellation, self.num_users)

    @cached_property
    def bits_per_symbol(self) -> int:
        """B, the largest of any user."""
        return max(constellation.bits_per_symbol for constellation in self.constellations)

    @cached_property
    def scrambling_ids(self) -> tuple[int, ...] | None:
        """Each user's c_init, by default that of RNTI n + 1 in cell 0; None where nothing is scrambled."""
        if self.code_rate is None or self.scrambling is False:
            return None
        if self.scrambling is True:
            return tuple((user + 1) << 15 for user in range(self.num_users))
        return tuple(self.scrambling)

    def coded_bits(self, user: int) -> int:
        """The bits that `user` sends in a frame, in the order symbol, subcarrier, bit."""
        constellation = self.constellations[whole_number("user", user, 0, self.num_users - 1)]
        return self.data_symbols * self.num_subcarriers * constellation.bits_per_symbol

    def payload_bytes(self, user: int) -> int:
        """The size of `user`'s payload in a coded frame."""
        if self.code_rate is None:
            raise ValueError("an uncoded frame has no payload; give it a code_rate, or use coded_bits")
        return payload_size(self.coded_bits(user), self.code_rate)


FIELDS = tuple(field.name for field in dataclasses.fields(Frame))


def check_field_names(names: Iterable[str]) -> None:
    for name in names:
        if name not in FIELDS:
            hint = suggestion(name, FIELDS) or f" The settings are {', '.join(FIELDS)}."
            raise ValueError(f"a frame has no setting {name!r}.{hint}")


def checked_frame(frame: object) -> Frame:
    if not isinstance(frame, Frame):
        raise ValueError(f"frame must be a Frame, as from frame_preset or load_frame, not {frame!r:.60}")
    return frame
