id: xlmimo_error_rate_sink
label: Error Rate Sink
category: "[XL-MIMO]/Instruments"
flags: [python]

parameters:
- id: frame
  label: Frame
  dtype: raw
  default: frame
  hide: part
- id: count_bits
  label: Count
  dtype: bool
  default: "True"
  options: ["True", "False"]
  option_labels: [Bits and payloads, Payloads only]
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- domain: stream
  label: llr
  dtype: float
  vlen: ${ frame.num_users * frame.bits_per_symbol }
  hide: ${ not count_bits }
- domain: message
  id: received
  optional: ${ count_bits }
- domain: stream
  label: bits
  dtype: byte
  vlen: ${ frame.num_users * frame.bits_per_symbol }
  hide: ${ not count_bits }
- domain: message
  id: sent
  optional: ${ count_bits }

outputs:
- domain: message
  id: errors
  optional: true

asserts:
- ${ count_bits or frame.code_rate is not None }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.error_rate_sink(
        frame=${frame},
        count_bits=${count_bits},
        len_tag_key=${len_tag_key})

documentation: |-
  Counts each user's bit and payload errors, and prints them when the flowgraph ends.
  Frames pair by frame_start, so one that is missed or false is counted and does not shift the rest.
  Without that tag they pair by frame_id, and without both in order.
  Bits count in the frames that were found. A payload is lost if it is wrong, fails its CRC or never arrives.

  Inputs:
    llr: the receiver's LLRs; positive means 1.
    bits: the bits sent, one a byte, laid out as the LLRs. A plain stream, such as a repeated pattern, will do.
    received, sent (optional): the decoder's PDUs, and those that were sent, each with its user in the metadata.

  Outputs:
    errors (optional): after each frame, the totals as a dictionary: frames, missed_frames, false_frames, and for
      each user bits, bit_errors, payloads and payload_errors.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable.
    Count: Payloads only leaves out the two stream inputs.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
