"""5G NR grants as messages."""

from collections.abc import Sequence
from typing import Any

from ...phy.checks import whole_number
from ...phy.nr.grant import Grant
from .serialised import read_plain
from .tags import from_pmt, to_pmt

GRANTS, SLOT, SLOT_START = "grants", "slot", "slot_start"
LAST_SLOT = 1 << 62  # So that a slot's number is a PMT integer.


def grants_message(slot: int, grants: Sequence[Grant]) -> Any:
    return to_pmt({SLOT: slot, GRANTS: [_written(grant) for grant in grants]})


def _written(grant: Grant) -> dict[str, Any]:
    return grant.stated() | ({"uci": grant.uci._asdict()} if grant.uci else {})


def read_grants(message: Any) -> tuple[int, list[Grant]]:
    """From a dictionary of `slot` and either `grants`, a list of a Grant's keywords, or one grant's keywords."""
    try:
        fields = read_plain(message)
    except ValueError:
        fields = from_pmt(message)
    if isinstance(fields, dict) and SLOT in fields:
        slot = whole_number(SLOT, fields.pop(SLOT), 0, LAST_SLOT)
        entries = fields[GRANTS] if list(fields) == [GRANTS] else [fields]
        if isinstance(entries, list | tuple) and all(isinstance(entry, dict) for entry in entries):
            try:
                return slot, [Grant(**entry) for entry in entries]
            except (ValueError, TypeError) as error:
                raise ValueError(f"a grant for slot {slot}: {error}") from None
    raise ValueError("a message of grants is a dictionary such as {'slot': 7, 'grants': [{'rnti': 1, ...}, ...]}")
