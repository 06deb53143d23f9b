id: xlmimo_simulated_cell
label: Simulated NR Cell
category: "[XL-MIMO]/5G NR"
flags: [python]

parameters:
- id: cell
  label: Cell
  dtype: raw
  default: cell
  hide: part
- id: num_antennas
  label: Antennas
  dtype: int
  default: "4"
- id: snr_db
  label: SNR (dB)
  dtype: real
  default: "20"
- id: channel
  label: Channel
  dtype: string
  default: tdl-a30
  options: [rayleigh, uma, uma-independent, near-field, tdl-a30, tdl-b100, tdl-c300]
  option_labels: [Rayleigh, 3GPP UMa, 3GPP UMa (independent users), Near field, TDL-A30, TDL-B100, TDL-C300]
- id: num_slots
  label: Slots
  dtype: int
  default: "0"
  hide: ${ 'none' if num_slots else 'part' }
- id: vector_output
  label: Output
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [A stream per antenna, One stream of vectors]
  hide: part
- id: seed
  label: Seed
  dtype: int
  default: "0"
  hide: part
- id: redraw
  label: New Channel Each Slot
  dtype: bool
  default: "True"
  category: Channel
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
- id: delay_spread
  label: Delay Spread (s)
  dtype: raw
  default: None
  category: Channel
  hide: part
- id: doppler
  label: Doppler (Hz)
  dtype: real
  default: "0"
  category: Channel
  hide: ${ 'none' if doppler else 'part' }
- id: delays
  label: Delays (s)
  dtype: raw
  default: "0"
  category: Channel
  hide: ${ 'none' if delays else 'part' }
- id: frequency_offsets
  label: Frequency Offsets (Hz)
  dtype: raw
  default: "0"
  category: Channel
  hide: ${ 'none' if frequency_offsets else 'part' }
- id: powers_db
  label: Powers (dB)
  dtype: raw
  default: "0"
  category: Channel
  hide: ${ 'none' if powers_db else 'part' }
- id: power_control
  label: Power Control
  dtype: bool
  default: "False"
  category: Channel
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: ${ 'none' if power_control else 'part' }

outputs:
- domain: stream
  dtype: complex
  vlen: ${ num_antennas if vector_output else 1 }
  multiplicity: ${ 1 if vector_output else num_antennas }
- id: grants
  domain: message
  optional: true
- id: payloads
  domain: message
  optional: true

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ delay_spread is None or delay_spread >= 0 }
- ${ doppler >= 0 }
- ${ num_slots >= 0 }
- ${ seed >= 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.simulated_cell(
        cell=${cell},
        num_antennas=${num_antennas},
        snr_db=${snr_db},
        channel=${channel},
        num_slots=${num_slots},
        vector_output=${vector_output},
        seed=${seed},
        redraw=${redraw},
        delay_spread=${delay_spread},
        doppler=${doppler},
        delays=${delays},
        frequency_offsets=${frequency_offsets},
        powers_db=${powers_db},
        power_control=${power_control})
  callbacks:
  - set_snr_db(${snr_db})

documentation: |-
  The UEs of a 5G NR cell with random data, as an array hears them. It runs as fast as it can.

  Outputs:
    out: the antennas' samples. Slot 0 starts at the first, whose rx_time is 0.
    grants: each slot's, as a PUSCH Receiver takes them, sent before the slot's samples.
    payloads: a PDU of what each grant sent, with the metadata slot, rnti and harq_process.

  Parameters:
    Cell: the ID of an NR Cell.
    Antennas: how many receive.
    SNR (dB): one layer's mean data power over the noise, at an antenna and in a resource element. May change while
      running.
    Channel: a model, or FILE[:VARIABLE].
    Slots: how many to send; 0 for no end.
    Output: a stream per antenna, or one stream of vectors for large arrays.
    Seed: the same seed gives the same samples.
    New Channel Each Slot: otherwise it changes only by its Doppler.
    Delay Spread (s): root mean square; None for the model's.
    Doppler (Hz): the largest shift.
    Delays (s), Frequency Offsets (Hz), Powers (dB): one for all UEs, or a list in the order that the schedule first
      names them.
    Power Control: give each layer its power in every slot, and not just on average.

file_format: 1
