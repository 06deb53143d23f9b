"""The standard's rules for a grant's settings, and what follows from them."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np

from ..checks import one_of, real_number, whole_number
from ..coding.segmentation import BlockSizes, block_sizes
from . import dmrs_pattern, mcs
from .carrier import MAX_PRBS, SUBCARRIERS_PER_PRB, SYMBOLS_PER_SLOT
from .precoding import codebook_precoder
from .record import CELL_ID, HOPPINGS, PORT_BITS, GrantRecord
from .settings import check_follows, flag
from .uci import PARTS, Uci, UciElements, as_uci, count_elements

MAX_LAYERS = 4
MAX_TBS = 1_277_992  # 273 PRBs, four layers and the highest MCS.
_NO_UCI, _NO_BLOCK, _PACKER = UciElements(), BlockSizes(0, 0, 0, 0, 0), GrantRecord.packer()


class GrantFields:
    """A Grant's attributes, from the keywords `given`. A receiver makes thousands a second, so this is kept quick."""

    def __init__(self, given: dict[str, Any]) -> None:
        self.rnti = whole_number("rnti", given["rnti"], 0, 65535)
        self.data_scrambling_id = _optional(
            "data_scrambling_id (TS 38.211 clause 6.3.1.1)", given["data_scrambling_id"], 0, 1023
        )
        self.rv = whole_number("rv", given["rv"], 0, 3)
        self.harq_process = whole_number("harq_process", given["harq_process"], 0, 31)
        self.new_data = flag("new_data", given["new_data"])
        self.transform_precoding = flag("transform_precoding", given["transform_precoding"])
        self.uci = as_uci(given["uci"])
        self._read_allocation(given)
        self._read_ports(given)
        self._read_dmrs(given)
        self._read_mcs(given)
        if self.transform_precoding:
            self._check_transform_precoding()
        self._read_sizes(given)
        self.uci_elements = _NO_UCI
        if self.uci:
            self._count_uci(self.uci, given["uci"] if isinstance(given["uci"], Mapping) else {})
        self._record = None if self.lbrm_layers or self.tbs_lbrm or not self._is_sized else self._pack(None)

    def _read_allocation(self, given: dict[str, Any]) -> None:
        self.first_prb = whole_number("first_prb", given["first_prb"], 0, MAX_PRBS - 1)
        self.num_prbs = whole_number("num_prbs", given["num_prbs"], 1, MAX_PRBS - self.first_prb)
        self.mapping_type = one_of("mapping_type", given["mapping_type"], ("a", "b")).upper()
        self.first_symbol = whole_number("first_symbol", given["first_symbol"], 0, SYMBOLS_PER_SLOT - 1)
        room = SYMBOLS_PER_SLOT - self.first_symbol
        name = "num_symbols, which end within the slot (TS 38.214 table 6.1.2.1-1),"
        self.num_symbols = _optional(name, given["num_symbols"], 1, room) or room
        if self.mapping_type == "A" and (self.first_symbol or self.num_symbols < 4):
            raise ValueError(
                "mapping_type A needs first_symbol 0 and num_symbols of at least 4 (TS 38.214 table 6.1.2.1-1); "
                "type B has no such limit"
            )

    def _read_ports(self, given: dict[str, Any]) -> None:
        layers, ports = _optional("layers", given["layers"], 1, MAX_LAYERS), given["dmrs_ports"]
        ports = range(layers or 1) if ports is None else ports if type(ports) is list or np.iterable(ports) else [ports]
        self._dmrs_ports = tuple([whole_number("each of dmrs_ports, counted from 0,", port, 0, 11) for port in ports])
        self.layers = len(self._dmrs_ports)
        if not 1 <= len(set(self._dmrs_ports)) == self.layers <= MAX_LAYERS:
            raise ValueError(
                f"dmrs_ports must be 1 to {MAX_LAYERS} different ports, one for each layer "
                f"(TS 38.211 clause 6.3.1.3), not {self.dmrs_ports}"
            )
        check_follows("layers", layers, self.layers, "dmrs_ports")
        self.antenna_ports = _optional("antenna_ports", given["antenna_ports"], self.layers, 4) or self.layers
        self.tpmi = _optional("tpmi", given["tpmi"], 0, 27)

    def _read_dmrs(self, given: dict[str, Any]) -> None:
        self.dmrs_config_type = kind = whole_number("dmrs_config_type", given["dmrs_config_type"], 1, 2)
        self.dmrs_length = whole_number("dmrs_length", given["dmrs_length"], 1, 2)
        self.dmrs_type_a_position = whole_number("dmrs_type_a_position", given["dmrs_type_a_position"], 2, 3)
        additional = _optional("dmrs_additional_position", given["dmrs_additional_position"], 0, 3)
        self.dmrs_additional_position = 3 - self.dmrs_length if additional is None else additional
        self._dmrs_symbols = dmrs_pattern.dmrs_symbols(
            self.mapping_type,
            self.first_symbol,
            self.num_symbols,
            self.dmrs_length,
            self.dmrs_additional_position,
            self.dmrs_type_a_position,
        )
        check_follows("dmrs_symbols", given["dmrs_symbols"], list(self._dmrs_symbols), "TS 38.211 clause 6.4.1.1.3")

        groups = dmrs_pattern.cdm_groups(kind)
        if max(self._dmrs_ports) >= (count := 2 * groups * self.dmrs_length):
            raise ValueError(
                f"dmrs_config_type {kind} with dmrs_length {self.dmrs_length} has dmrs_ports 0 to {count - 1} "
                f"(TS 38.211 table 6.4.1.1.3-5), not {self.dmrs_ports}"
            )
        least = 1 + max([dmrs_pattern.cdm_group(kind, port) for port in self._dmrs_ports])
        usual = 1 if self.num_symbols <= 2 and not self.transform_precoding else 2  # As for DCI format 0_0.
        taken = max(least, usual) if given["cdm_groups_without_data"] is None else given["cdm_groups_without_data"]
        if type(taken) is not int or not least <= taken <= groups:
            name = (
                f"cdm_groups_without_data, for type {kind} and dmrs_ports {self.dmrs_ports} (TS 38.214 clause 6.2.2),"
            )
            taken = whole_number(name, taken, least, groups)
        self.cdm_groups_without_data = taken

        self.n_scid = whole_number("n_scid", given["n_scid"], 0, 1)
        self.dmrs_n_id = _optional("dmrs_n_id", given["dmrs_n_id"], 0, 65535)
        self.dmrs_hopping = one_of("dmrs_hopping", given["dmrs_hopping"], HOPPINGS)

    def _read_mcs(self, given: dict[str, Any]) -> None:
        self.mcs_table = _optional("mcs_table", given["mcs_table"], 1, 5) or (4 if self.transform_precoding else 1)
        if self.mcs_table not in ((2, 4, 5) if self.transform_precoding else (1, 2, 3)):
            raise ValueError(
                "mcs_table is 1, 2 or 3 without transform_precoding, and 2, 4 or 5 with it "
                f"(TS 38.214 clause 6.1.4.1), not {self.mcs_table}"
            )
        self.mcs_index = whole_number("mcs_index", given["mcs_index"], 0, 31)
        stated_order = _optional("modulation_order", given["modulation_order"], 1, 8)
        self.modulation_order, self._table_rate = mcs.scheme(self.mcs_table, self.mcs_index, stated_order == 1)
        row = f"index {self.mcs_index} of TS 38.214 table {mcs.TABLE_NAMES[self.mcs_table]}"
        check_follows("modulation_order", stated_order, self.modulation_order, row)
        rate = given["code_rate_x1024"]
        if self.new_data:
            if self._table_rate is None:
                raise ValueError(
                    f"mcs_{row} is reserved for retransmissions; choose a lower one, or set new_data false"
                )
            check_follows("code_rate_x1024", rate, self._table_rate, row)
        self.code_rate_x1024 = self._table_rate if rate is None else real_number("code_rate_x1024", rate, 30, 948)

    def _check_transform_precoding(self) -> None:
        rules = {
            "one layer (TS 38.211 clause 6.3.1.4)": self.layers == 1,
            "num_prbs with no factors but 2, 3 and 5 (TS 38.211 clause 6.3.1.4)": 30**8 % self.num_prbs == 0,
            "dmrs_config_type 1 (TS 38.211 clause 6.4.1.1.3)": self.dmrs_config_type == 1,
            "cdm_groups_without_data 2 (TS 38.212 table 7.3.1.1.2-6)": self.cdm_groups_without_data == 2,
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise ValueError(f"transform_precoding needs {', and '.join(broken)}")

    def _read_sizes(self, given: dict[str, Any]) -> None:
        if self.tpmi is not None:
            codebook_precoder(self.antenna_ports, self.layers, self.tpmi, self.transform_precoding)
        self.x_overhead = whole_number("x_overhead", given["x_overhead"], 0, 18)
        if self.x_overhead % 6:
            raise ValueError(f"x_overhead must be 0, 6, 12 or 18 (TS 38.214 clause 6.1.4.2), not {self.x_overhead}")
        self.lbrm_layers = _optional("lbrm_layers", given["lbrm_layers"], self.layers, MAX_LAYERS)
        self.tbs_lbrm = _optional("tbs_lbrm", given["tbs_lbrm"], 1, MAX_TBS)
        if self.lbrm_layers and self.tbs_lbrm:
            raise ValueError("give lbrm_layers or tbs_lbrm, not both")

        group_size = SUBCARRIERS_PER_PRB // dmrs_pattern.cdm_groups(self.dmrs_config_type)
        per_prb = SUBCARRIERS_PER_PRB * self.num_symbols - group_size * self.cdm_groups_without_data * len(
            self._dmrs_symbols
        )
        if per_prb <= self.x_overhead:
            raise ValueError(
                "DM-RS and overhead leave no element for data (TS 38.214 clause 6.1.4.2); "
                "raise num_symbols, or lower cdm_groups_without_data"
            )
        self.coded_bits = per_prb * self.num_prbs * self.layers * self.modulation_order
        check_follows("coded_bits", given["coded_bits"], self.coded_bits, "the allocation and the modulation")

        self.tbs = _optional("tbs", given["tbs"], 0, MAX_TBS)
        if (
            self.tbs is None
            and self.uci
            and isinstance(given["uci"], Mapping)
            and given["uci"].get("ulsch_coded_bits") == 0
        ):
            self.tbs = 0
        if self.tbs == 0 and (self.uci is None or self._table_rate is None):
            raise ValueError("tbs 0 means control information alone, which needs uci and an MCS that is not reserved")
        if self._table_rate is not None and (self.tbs is None or (self.tbs and self.new_data)):
            elements = self.num_prbs * min(per_prb - self.x_overhead, mcs.MAX_COUNTED_ELEMENTS)
            self.tbs = mcs.transport_block_size(elements, self._table_rate, self.modulation_order, self.layers)
            check_follows("tbs", given["tbs"], self.tbs, "TS 38.214 clause 6.1.4.2")

    def _count_uci(self, uci: Uci, stated: Mapping[str, Any]) -> None:
        if self.tbs is None or self.code_rate_x1024 is None:
            return
        width = SUBCARRIERS_PER_PRB * self.num_prbs
        available = width * (self.num_symbols - len(self._dmrs_symbols))
        after_dmrs = available - width * (self._dmrs_symbols[0] - self.first_symbol)
        if self.tbs:
            sizes = block_sizes(self.tbs, self.code_rate_x1024 / 1024)
            per_bit = Fraction(available, sizes.num_blocks * sizes.message_bits)
        else:
            per_bit = 1024 / Fraction(self.code_rate_x1024) / self.modulation_order
        self.uci_elements = count_elements(uci, available, after_dmrs, per_bit, self.tbs > 0)
        if self.tbs and not self.ulsch_coded_bits:
            raise ValueError(
                "uci leaves no element for data (TS 38.212 clause 6.3.2.4.1); lower its offsets or scaling"
            )
        counts = [count * self.layers * self.modulation_order for count in self.uci_elements[: len(PARTS)]]
        for part, count in zip((*PARTS, "ulsch"), (*counts, self.ulsch_coded_bits), strict=True):
            check_follows(f"{part}_coded_bits", stated.get(f"{part}_coded_bits"), count, "TS 38.212 clause 6.3.2.4.1")

    @property
    def _is_sized(self) -> bool:
        return self.tbs is not None and self.code_rate_x1024 is not None

    @property
    def dmrs_ports(self) -> list[int]:
        return list(self._dmrs_ports)

    @property
    def dmrs_symbols(self) -> list[int]:
        return list(self._dmrs_symbols)

    @property
    def ulsch_coded_bits(self) -> int:
        """Those of `coded_bits` that the transport block is rate-matched to."""
        taken = self.uci_elements.rate_matched * self.layers * self.modulation_order
        return 0 if self.tbs == 0 else self.coded_bits - taken

    def _pack(self, tbs_lbrm: int | None) -> bytes:
        """As a GrantRecord."""
        sizes, buffer_length, ports, symbols = _NO_BLOCK, 0, 0, 0
        if self.tbs and self.code_rate_x1024:
            sizes = block_sizes(self.tbs, self.code_rate_x1024 / 1024)
            buffer_length = sizes.buffer_length(tbs_lbrm, self.tbs)
        for port in reversed(self._dmrs_ports):
            ports = ports << PORT_BITS | port
        for symbol in self._dmrs_symbols:
            symbols |= 1 << symbol
        return _PACKER.pack(
            self.rnti,
            self.rv,
            self.first_prb,
            self.num_prbs,
            self.first_symbol,
            self.num_symbols,
            self.modulation_order,
            self.transform_precoding,
            self.layers,
            ports,
            symbols,
            self.dmrs_config_type,
            self.dmrs_length,
            self.cdm_groups_without_data,
            self.n_scid,
            CELL_ID if self.dmrs_n_id is None else self.dmrs_n_id,
            HOPPINGS.index(self.dmrs_hopping),
            CELL_ID if self.data_scrambling_id is None else self.data_scrambling_id,
            *(self.uci or (0, 0, 0))[: len(PARTS)],
            *self.uci_elements,
            self.tbs,
            self.ulsch_coded_bits,
            buffer_length,
            *sizes,
        )


def _optional(name: str, value: object, least: int, most: int) -> int | None:
    return None if value is None else whole_number(name, value, least, most)
