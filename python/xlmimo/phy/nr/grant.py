"""One UE's transmission in a slot."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

from . import mcs
from .carrier import Carrier
from .grant_rules import GrantFields
from .settings import FrozenSettings, refuse_unknown
from .uci import Uci

_ALWAYS_FOLLOW = ("layers", "coded_bits", "dmrs_symbols")


class Grant(FrozenSettings, GrantFields):
    """A PUSCH transmission of 5G NR. `rnti`, `num_prbs` and `mcs_index` are needed; the rest have defaults.

    first_symbol, num_symbols: the allocation, DM-RS included; by default to the end of the slot.
    mcs_table: 1 to 3 are TS 38.214 tables 5.1.3.1-1 to -3, and 4 and 5 are 6.1.4.1-1 and -2. By default 1, or 4 with
        transform precoding.
    modulation_order: 1 chooses pi/2-BPSK where the MCS allows it.
    dmrs_ports: one for each layer. dmrs_n_id, data_scrambling_id: by default the cell's id.
    antenna_ports, tpmi: codebook precoding. With no `tpmi`, each layer is a port.
    uci: the control information, such as {"ack_bits": 2, "beta_ack": 20}. With `tbs=0` there is nothing else.
    lbrm_layers, tbs_lbrm: either turns limited-buffer rate matching on: the UE's most layers, or TBS_LBRM itself.
    new_data: false for a retransmission, whose `tbs` and `code_rate_x1024` are those of the first transmission.

    `layers`, `tbs`, `coded_bits`, `dmrs_symbols`, `modulation_order` and `code_rate_x1024` follow from the rest.
    They may be stated too, and are then checked.
    """

    def __init__(
        self,
        *,
        rnti: int | None = None,
        first_prb: int = 0,
        num_prbs: int | None = None,
        first_symbol: int = 0,
        num_symbols: int | None = None,
        mapping_type: str = "A",
        mcs_table: int | None = None,
        mcs_index: int | None = None,
        modulation_order: int | None = None,
        code_rate_x1024: float | None = None,
        transform_precoding: bool = False,
        layers: int | None = None,
        antenna_ports: int | None = None,
        tpmi: int | None = None,
        dmrs_ports: Sequence[int] | None = None,
        dmrs_config_type: int = 1,
        dmrs_length: int = 1,
        dmrs_additional_position: int | None = None,
        dmrs_type_a_position: int = 2,
        cdm_groups_without_data: int | None = None,
        n_scid: int = 0,
        dmrs_n_id: int | None = None,
        dmrs_hopping: str = "neither",
        data_scrambling_id: int | None = None,
        rv: int = 0,
        harq_process: int = 0,
        new_data: bool = True,
        uci: Uci | Mapping[str, Any] | None = None,
        x_overhead: int = 0,
        lbrm_layers: int | None = None,
        tbs_lbrm: int | None = None,
        tbs: int | None = None,
        coded_bits: int | None = None,
        dmrs_symbols: Sequence[int] | None = None,
        **unknown: Any,
    ) -> None:
        given = locals()
        del given["self"], given["unknown"]
        if unknown:
            refuse_unknown("a grant", unknown, given)
        if rnti is None or num_prbs is None or mcs_index is None:
            missing = [name for name in ("rnti", "num_prbs", "mcs_index") if given[name] is None]
            raise ValueError(f"a grant needs {' and '.join(missing)}; finding grants blindly is not supported")
        fields = vars(GrantFields(given))
        fields["_key"] = tuple(fields.values())
        fields["_given"] = [name for name, value in given.items() if value is not None]
        object.__setattr__(self, "__dict__", fields)

    @functools.cached_property
    def _stated(self) -> dict[str, Any]:  # type: ignore[override]
        """What was given and is not a default, as plain values; and no more, so that `replace` works the rest out."""
        defaults = Grant.__init__.__kwdefaults__ or {}
        names = [name for name in vars(self)["_given"] if name not in _ALWAYS_FOLLOW]
        stated = {name: value for name in names if (value := getattr(self, name)) != defaults[name]}
        if self.layers > 1:
            stated["dmrs_ports"] = self.dmrs_ports
        if self.antenna_ports == self.layers:
            stated["antenna_ports"] = None
        if self.new_data:
            stated.update(tbs=None, code_rate_x1024=None)
        if self.tbs == 0:
            stated["tbs"] = 0
        stated |= {"modulation_order": 1 if self.modulation_order == 1 else None, "uci": self.uci}
        return {name: value for name, value in stated.items() if value is not None}

    @property
    def without_harq(self) -> "Grant":
        """The same in version 0 and process 0, which changes nothing about where its bits go."""
        return self.replace(rv=0, harq_process=0) if self.rv or self.harq_process else self

    def replace(self, **changes: Any) -> "Grant":
        """A grant with some settings changed. What follows from them is worked out again."""
        stated = self.stated()
        if "layers" in changes:
            stated.pop("dmrs_ports", None)
        if changes.get("new_data") and not self.new_data:
            stated.update(tbs=None if self.tbs else self.tbs, code_rate_x1024=None)
        return Grant(**stated | changes)

    def retransmission(self, rv: int, **changes: Any) -> "Grant":
        """The grant that sends this one's transport block again, perhaps with another allocation or a reserved MCS."""
        return self.replace(rv=rv, new_data=False, tbs=self.tbs, code_rate_x1024=self.code_rate_x1024, **changes)

    def continuing(self, first: "Grant") -> "Grant":
        """This retransmission with the size and base graph of `first` (TS 38.214 6.1.4.2, TS 38.212 6.2.2)."""
        return self.replace(new_data=False, tbs=first.tbs, code_rate_x1024=first.code_rate_x1024)

    def check_fits(self, carrier: Carrier) -> None:
        if not isinstance(carrier, Carrier):
            raise ValueError(f"carrier must be a Carrier, not {carrier!r:.60}")
        if self.first_prb + self.num_prbs > carrier.carrier_prbs:
            raise ValueError(
                f"RNTI {self.rnti} has first_prb {self.first_prb} and num_prbs {self.num_prbs}, which end beyond the "
                f"carrier's {carrier.carrier_prbs} PRBs (TS 38.214 clause 6.1.2.2.2)"
            )


def record_of(carrier: Carrier, grant: Grant) -> bytes:
    """The grant's GrantRecord. It was packed when the grant was made, unless its buffer is limited."""
    if not isinstance(grant, Grant):
        raise ValueError(f"grant must be a Grant, not {grant!r:.60}")
    grant.check_fits(carrier)
    if grant._record is not None:
        return grant._record
    if not grant._is_sized:
        raise ValueError(
            f"the reserved mcs_index {grant.mcs_index} takes tbs and code_rate_x1024 from the first transmission "
            "(TS 38.214 clause 6.1.4.2); give both, or make the grant with retransmission() of the first one"
        )
    if grant.lbrm_layers:
        return grant._pack(mcs.limited_buffer_size(carrier.carrier_prbs, grant.mcs_table, grant.lbrm_layers))
    return grant._pack(grant.tbs_lbrm)
