"""A carrier with a schedule of grants that repeats."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..checks import MAX_USERS, whole_number
from .carrier import Carrier
from .grant import Grant

MAX_PERIOD = 5120  # The longest period of a configured grant in TS 38.331, in slots.


@dataclass(frozen=True, init=False)
class Cell:
    """`schedule` lists the grants of each slot of a period, which starts at slot 0. A plain list is every slot's."""

    carrier: Carrier
    schedule: tuple[tuple[Grant, ...], ...]

    def __init__(self, carrier: Carrier, schedule: Sequence[Grant] | Sequence[Sequence[Grant]]) -> None:
        if not isinstance(schedule, Sequence) or not 1 <= len(schedule) <= MAX_PERIOD:
            raise ValueError(f"schedule must be a list of grants, or 1 to {MAX_PERIOD} such lists: one for each slot")
        slots = [schedule] if isinstance(schedule[0], Grant) else schedule
        object.__setattr__(self, "carrier", carrier)
        object.__setattr__(self, "schedule", tuple(as_grants(grants) for grants in slots))
        if not any(self.schedule):
            raise ValueError("the schedule has no grant; give at least one")
        for grants in dict.fromkeys(self.schedule):
            try:
                check_slot(carrier, grants)
            except ValueError as error:
                raise ValueError(f"in slot {self.schedule.index(grants)}, {error}") from None

    def grants(self, slot_number: int) -> tuple[Grant, ...]:
        return self.schedule[whole_number("slot_number", slot_number, 0) % len(self.schedule)]


def rntis_of(cell: Cell) -> list[int]:
    """Each UE once, in the order of its first grant."""
    return list(dict.fromkeys(grant.rnti for grants in cell.schedule for grant in grants))


def as_grants(grants: object) -> tuple[Grant, ...]:
    found = tuple(grants) if isinstance(grants, (list, tuple, Iterable)) else (grants,)
    for grant in found:
        if not isinstance(grant, Grant):
            raise ValueError(f"a slot's grants must each be a Grant, not {grant!r:.60}")
    if len(found) > MAX_USERS:
        raise ValueError(f"a slot has at most {MAX_USERS} grants, not {len(found)}")
    return found


def check_slot(carrier: Carrier, grants: Sequence[Grant]) -> None:
    """Refuse grants that cannot be sent together, or that no receiver could tell apart."""
    by_rnti: dict[int, list[Grant]] = {}
    by_port: dict[int, list[Grant]] = {}
    for grant in grants:
        grant.check_fits(carrier)
        for other in by_rnti.setdefault(grant.rnti, []):
            if _overlap_in_time(other, grant):
                raise ValueError(f"RNTI {grant.rnti} has two grants that overlap in time (TS 38.214 clause 6.1)")
        by_rnti[grant.rnti].append(grant)
        for port in grant.dmrs_ports:
            for other in by_port.setdefault(port, []):
                if overlap(other, grant) and _dmrs_sequence_of(carrier, other) == _dmrs_sequence_of(carrier, grant):
                    raise ValueError(
                        f"RNTIs {other.rnti} and {grant.rnti} send the same DM-RS on port {port} of the same PRBs, so "
                        "their channels cannot be told apart (TS 38.211 clause 6.4.1.1.3); give them different "
                        "dmrs_ports, or let assign_dmrs choose"
                    )
            by_port[port].append(grant)


def overlap(one: Grant, other: Grant) -> bool:
    """Whether they share any resource element."""
    return _overlap(one.first_prb, one.num_prbs, other.first_prb, other.num_prbs) and _overlap_in_time(one, other)


def _overlap_in_time(one: Grant, other: Grant) -> bool:
    return _overlap(one.first_symbol, one.num_symbols, other.first_symbol, other.num_symbols)


def _overlap(first: int, count: int, other_first: int, other_count: int) -> bool:
    return first < other_first + other_count and other_first < first + count


def _dmrs_sequence_of(carrier: Carrier, grant: Grant) -> tuple[object, ...]:
    """Equal for grants whose DM-RS differ only by port, wherever their PRBs overlap."""
    identity = carrier.cell_id if grant.dmrs_n_id is None else grant.dmrs_n_id
    origin = (grant.first_prb, grant.num_prbs, grant.dmrs_hopping) if grant.transform_precoding else grant.n_scid
    return identity, origin, grant.dmrs_config_type, tuple(grant.dmrs_symbols)
