id: xlmimo_frame_sync
label: Frame Sync
category: "[XL-MIMO]/Receiver"
flags: [python]

parameters:
- id: frame
  label: Frame
  dtype: raw
  default: frame
  hide: part
- id: num_antennas
  label: Antennas
  dtype: int
  default: "8"
- id: vector_input
  label: Input
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [A stream per antenna, One stream of vectors]
  hide: part
- id: sample_rate
  label: Sample Rate
  dtype: raw
  default: None
  hide: part
- id: max_carrier_offset
  label: Largest Carrier Offset
  dtype: real
  default: "4.5"
  hide: part
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- label: in
  domain: stream
  dtype: complex
  vlen: ${ num_antennas if vector_input else 1 }
  multiplicity: ${ 1 if vector_input else num_antennas }

outputs:
- label: bursts
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ sample_rate is None or sample_rate >= 1 }
- ${ max_carrier_offset >= 0 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.frame_sync(
        frame=${frame},
        num_antennas=${num_antennas},
        vector_input=${vector_input},
        sample_rate=${sample_rate},
        max_carrier_offset=${max_carrier_offset},
        len_tag_key=${len_tag_key})

documentation: |-
  Finds frames, with one timing decision for all antennas, and removes the common carrier offset. A gap in rx_time
  costs only the frame that it cuts, which is logged and counted. A retune costs nothing.

  Inputs:
    in: the antennas' samples. The tags rx_time and rx_rate are used where the source gives them.

  Outputs:
    bursts: a packet of M-vectors for each frame, tagged frame_id, frame_start (its first sample in the input),
      carrier_offset (in subcarriers) and rx_time.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable, or any xlmimo.Frame.
    Antennas: M, at most 4096.
    Input: a stream per antenna, as a radio gives, or one stream of vectors for large arrays.
    Sample Rate: the input's, whatever a stale rx_rate tag says; None for the tag's, or the frame's. Where it is not
      the frame's, the input is resampled unless it fits better as it is.
    Largest Carrier Offset: how far to look for the carrier, in subcarriers either way.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
