id: xlmimo_pusch_receiver
label: PUSCH Receiver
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
- id: timing
  label: Timing
  dtype: string
  default: start_sample
  options: [start_sample, rx_time, dmrs]
  option_labels: [A start sample, The radio's clock, Found from the DM-RS]
- id: start
  label: Start
  dtype: real
  default: "0"
  hide: ${ 'part' if timing == 'dmrs' else 'none' }
- id: first_slot
  label: First Slot
  dtype: int
  default: "0"
  hide: ${ 'none' if first_slot else 'part' }
- id: vector_input
  label: Input
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [A stream per antenna, One stream of vectors]
  hide: part
- id: erase_dc
  label: Erase DC
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: ${ 'none' if erase_dc else 'part' }
- id: algorithm
  label: Algorithm
  dtype: raw
  default: '"auto"'
  options: ['"auto"', '"list"', '"ncs-iga"', '"cs-iga"', '"lmmse"', '"ep"']
  option_labels: [Effort on demand, List search, NCS-IGA, CS-IGA, LMMSE, EP]
  hide: part
- id: last_step
  label: Last Step
  dtype: int
  default: "3"
  hide: ${ 'part' if last_step == 3 else 'none' }
- id: options
  label: Other Options
  dtype: raw
  default: None
  hide: ${ 'none' if options else 'part' }
- id: workers
  label: Workers
  dtype: raw
  default: None
  hide: part
- id: shed_load
  label: Shed Load
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: ${ 'none' if shed_load else 'part' }

inputs:
- label: in
  domain: stream
  dtype: complex
  vlen: ${ num_antennas if vector_input else 1 }
  multiplicity: ${ 1 if vector_input else num_antennas }
- id: grants
  domain: message
  optional: true

outputs:
- id: stats
  domain: message
  optional: true
- id: payloads
  domain: message
  optional: true

asserts:
- ${ 1 <= num_antennas <= 512 }
- ${ start >= 0 and first_slot >= 0 }
- ${ timing != 'dmrs' or start == first_slot == 0 }
- ${ 1 <= last_step <= 3 }
- ${ options is None or isinstance(options, dict) }
- ${ workers is None or workers >= 1 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.pusch_receiver(
        cell=${cell},
        num_antennas=${num_antennas},
        timing=${timing},
        start=${start},
        first_slot=${first_slot},
        vector_input=${vector_input},
        erase_dc=${erase_dc},
        algorithm=${algorithm},
        last_step=${last_step},
        options=${options},
        workers=${workers},
        shed_load=${shed_load})
  callbacks:
  - set_last_step(${last_step})

documentation: |-
  A 5G NR uplink receiver for many UEs, from antennas to transport blocks. It has never run on a live radio.

  Inputs:
    in: the antennas' samples, at the carrier's sample rate. A jump in rx_time costs only the slots that it cuts.
    grants (optional): dictionaries such as {"slot": 7, "grants": [{"rnti": 1, "num_prbs": 24, "mcs_index": 4}]}, with
      the arguments of xlmimo.Grant. They take the place of the schedule's for that slot.

  Outputs:
    stats: a dictionary for each grant: slot, slot_start, rx_time, rnti, harq_process, tbs, sent, crc_ok, duplicate,
      transmissions, step, sinr_db, timing_offset (s) and frequency_offset (Hz); and the LLRs of any ack, csi1 and csi2.
    payloads: a PDU for each grant with data, whether or not its CRC holds, with the same metadata but for the LLRs.

  Parameters:
    Cell: the ID of an NR Cell; or of an NR Carrier, if all grants come as messages.
    Antennas: at most 512.
    Timing: where the slots are. With a start sample or the radio's clock, First Slot begins at Start, which is in
      samples of the stream or in seconds of rx_time. From the DM-RS, the schedule's slots are found and followed.
    Input: a stream per antenna, as a radio gives, or one stream of vectors for large arrays.
    Erase DC: ignore the subcarrier at DC, where a radio's own oscillator leaks.
    Algorithm: the detector for UEs whose CRC fails after LMMSE. Or type another of the detectors' names.
    Last Step: the most effort, from 1 to 3, that a slot gets. May change while running.
    Other Options: any others of xlmimo.PuschReceiver, such as {"turns": 5}; or None.
    Workers: threads that share the slots; None for one on each core. They change no result.
    Shed Load: for a live radio. Never hold the source back; when behind, shed effort first and slots second.

file_format: 1
