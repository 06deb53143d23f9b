id: variable_xlmimo_grant
label: NR Grant
category: "[XL-MIMO]/5G NR"
flags: [show_id, python]

parameters:
- id: rnti
  label: RNTI
  dtype: int
  default: "17921"
- id: first_prb
  label: First PRB
  dtype: int
  default: "0"
- id: num_prbs
  label: PRBs
  dtype: int
  default: "24"
- id: mcs_index
  label: MCS
  dtype: int
  default: "14"
- id: mcs_table
  label: MCS Table
  dtype: raw
  default: None
  hide: ${ 'part' if mcs_table is None else 'none' }
- id: dmrs_ports
  label: DM-RS Ports
  dtype: raw
  default: "[0]"
- id: mapping_type
  label: Mapping Type
  dtype: string
  default: A
  options: [A, B]
  hide: ${ 'part' if mapping_type == 'A' else 'none' }
- id: first_symbol
  label: First Symbol
  dtype: int
  default: "0"
  hide: ${ 'none' if first_symbol else 'part' }
- id: num_symbols
  label: Symbols
  dtype: raw
  default: None
  hide: ${ 'part' if num_symbols is None else 'none' }
- id: transform_precoding
  label: Transform Precoding
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: ${ 'none' if transform_precoding else 'part' }
- id: changes
  label: Other Settings
  dtype: raw
  default: "{}"
  hide: ${ 'none' if changes else 'part' }
- id: dmrs_config_type
  label: Type
  dtype: int
  default: "1"
  category: DM-RS
  options: ["1", "2"]
  hide: part
- id: dmrs_length
  label: Length
  dtype: int
  default: "1"
  category: DM-RS
  options: ["1", "2"]
  hide: part
- id: dmrs_additional_position
  label: Additional Position
  dtype: raw
  default: None
  category: DM-RS
  hide: part
- id: dmrs_type_a_position
  label: Type A Position
  dtype: int
  default: "2"
  category: DM-RS
  options: ["2", "3"]
  hide: part
- id: cdm_groups_without_data
  label: CDM Groups Without Data
  dtype: raw
  default: None
  category: DM-RS
  hide: part

value: >-
  ${ xlmimo.Grant(rnti=rnti, first_prb=first_prb, num_prbs=num_prbs, mcs_index=mcs_index, mcs_table=mcs_table,
  dmrs_ports=dmrs_ports, mapping_type=mapping_type, first_symbol=first_symbol, num_symbols=num_symbols,
  transform_precoding=transform_precoding, dmrs_config_type=dmrs_config_type, dmrs_length=dmrs_length,
  dmrs_additional_position=dmrs_additional_position, dmrs_type_a_position=dmrs_type_a_position,
  cdm_groups_without_data=cdm_groups_without_data, **changes) }

asserts:
- ${ isinstance(changes, dict) }

templates:
  imports: from gnuradio import xlmimo
  var_make: |-
    self.${id} = ${id} = xlmimo.Grant(
        rnti=${rnti},
        first_prb=${first_prb},
        num_prbs=${num_prbs},
        mcs_index=${mcs_index},
        mcs_table=${mcs_table},
        dmrs_ports=${dmrs_ports},
        mapping_type=${mapping_type},
        first_symbol=${first_symbol},
        num_symbols=${num_symbols},
        transform_precoding=${transform_precoding},
        dmrs_config_type=${dmrs_config_type},
        dmrs_length=${dmrs_length},
        dmrs_additional_position=${dmrs_additional_position},
        dmrs_type_a_position=${dmrs_type_a_position},
        cdm_groups_without_data=${cdm_groups_without_data}${f', **{changes}' if changes() else ''})

documentation: |-
  One UE's PUSCH transmission in a slot. List its ID in the schedule of an NR Cell. A grant that the standard forbids
  turns red, and its error names the rule. Expressions can use grant.tbs, grant.rnti and grant.retransmission(rv).

  Parameters:
    RNTI: the UE's identity.
    First PRB, PRBs: the allocation in frequency.
    MCS, MCS Table: the index, and a table from 1 to 5; None for 1, or for 4 with transform precoding.
    DM-RS Ports: one for each layer, counted from 0. UEs that share PRBs need different ones.
    Mapping Type, First Symbol, Symbols: the allocation in time; None for the rest of the slot.
    Transform Precoding: DFT-s-OFDM.
    Other Settings: any other arguments of xlmimo.Grant, such as {"harq_process": 1, "uci": {"ack_bits": 2}}.
    Type, Length, Additional Position, Type A Position, CDM Groups Without Data: the DM-RS; None for the standard's
      default.

file_format: 1
