"""Giving the UEs of a slot their DM-RS ports and scrambling identities."""

import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .cell import as_grants, overlap
from .dmrs_pattern import cdm_group, cdm_groups
from .grant import Grant

_IDENTITIES, _LOW_PAPR_IDENTITIES = 65536, 1008
# With type 2, a late path of one cover code in frequency looks like an early one of the other. From this many uses of
# each port on, the two get different identities, which gave an eighth fewer failures at step 1 at 256x48.
_USES_THAT_PART_COVER_CODES = 3


class _Choice(NamedTuple):
    grant: Grant
    use: int  # How often its ports were taken before, on its PRBs.
    ports: tuple[int, ...]


def assign_dmrs(grants: Sequence[Grant]) -> list[Grant]:
    """The same grants, with the `dmrs_ports` and identities that let a receiver tell their UEs apart best.

    UEs that overlap get orthogonal ports, spread over the CDM groups, for as long as there are any. The ports are then
    used again under further values of `dmrs_n_id`, which count on from the first grant's, or from 0.

    Each grant keeps its size, and so stays within its own DM-RS type, length and `cdm_groups_without_data`. The most
    ports, 12, need `dmrs_config_type=2, dmrs_length=2, cdm_groups_without_data=3`.
    """
    choices: list[_Choice] = []
    for grant in as_grants(grants):
        choices.append(_choose(grant, [each for each in choices if overlap(grant, each.grant)]))
    uses = max((choice.use + 1 for choice in choices), default=0)
    return [_apply(choice, choices[0].grant.dmrs_n_id, uses) for choice in choices]


def _choose(grant: Grant, neighbours: list[_Choice]) -> _Choice:
    """The first use in which some ports are free; of those, the ones on the emptiest CDM groups."""
    kind = grant.dmrs_config_type
    ports_taken = Counter(port for each in neighbours for port in each.ports)
    groups_taken = Counter(cdm_group(each.grant.dmrs_config_type, port) for each in neighbours for port in each.ports)

    def crowding(ports: tuple[int, ...]) -> tuple[int, int]:
        return sum(groups_taken[cdm_group(kind, port)] for port in ports), sum(ports_taken[port] for port in ports)

    by_crowding = sorted(_port_sets(grant), key=crowding)
    candidates = (_Choice(grant, use, ports) for use in itertools.count() for ports in by_crowding)
    return next(one for one in candidates if not any(one.use == each.use and _clash(one, each) for each in neighbours))


def _port_sets(grant: Grant) -> list[tuple[int, ...]]:
    """The ports that its layers may have. Like most of DCI's, each set keeps to as few CDM groups as it can."""
    second_half, first_half = 2 * cdm_groups(grant.dmrs_config_type), range(2 * grant.cdm_groups_without_data)
    pools = [list(first_half)]
    if grant.dmrs_length == 2:
        pools = [[port, port + 1, second_half + port, second_half + port + 1] for port in first_half[::2]]
    count = grant.layers
    sets = [tuple(pool[at : at + count]) for pool in pools for at in range(0, len(pool) - count + 1, count)]
    return sorted(sets)


def _clash(one: _Choice, other: _Choice) -> bool:
    """Whether two overlapping grants would not be orthogonal under one identity."""
    a, b, kind = one.grant, other.grant, one.grant.dmrs_config_type
    if kind != b.dmrs_config_type:
        return True
    same_sequence = a.transform_precoding == b.transform_precoding
    if a.transform_precoding:
        same_sequence &= (a.first_prb, a.num_prbs, a.dmrs_hopping) == (b.first_prb, b.num_prbs, b.dmrs_hopping)
    covers_match = same_sequence and a.dmrs_length == b.dmrs_length
    return any(
        port == each if covers_match else cdm_group(kind, port) == cdm_group(kind, each)
        for port, each in itertools.product(one.ports, other.ports)
    )


def _apply(choice: _Choice, first_identity: int | None, uses: int) -> Grant:
    grant, identity, step = choice.grant, first_identity, choice.use
    if uses >= _USES_THAT_PART_COVER_CODES and grant.dmrs_config_type == 2:
        step = 2 * step + choice.ports[0] % 2
    if uses > 1:  # The cell's id is not known here, and might be one of the others.
        identity = ((identity or 0) + step) % (_LOW_PAPR_IDENTITIES if grant.transform_precoding else _IDENTITIES)
    kept = {"cdm_groups_without_data": grant.cdm_groups_without_data}
    return grant.replace(dmrs_ports=choice.ports, dmrs_n_id=identity, n_scid=0, **kept)
