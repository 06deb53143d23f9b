id: xlmimo_ldpc_decoder
label: NR LDPC Decoder
category: "[XL-MIMO]/Receiver"
flags: [python]

parameters:
- id: frame
  label: Frame
  dtype: raw
  default: frame
  hide: part
- id: iterations
  label: Iterations
  dtype: raw
  default: None
  hide: ${ 'part' if iterations is None else 'none' }
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- label: llr
  domain: stream
  dtype: float
  vlen: ${ frame.num_users * frame.bits_per_symbol }
- label: var
  domain: stream
  dtype: float
  vlen: ${ frame.num_users }
  optional: true

outputs:
- id: payloads
  domain: message
  optional: true

asserts:
- ${ iterations is None or iterations >= 1 }
- ${ len(len_tag_key) > 0 }
- ${ frame.code_rate is not None }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.ldpc_decoder(
        frame=${frame},
        iterations=${iterations},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_iterations(${iterations})

documentation: |-
  Descrambles and decodes each user's 5G NR transport block. The frame must have a code rate.

  Inputs:
    llr: the packets of the Soft Demapper, positive for 1.
    var: the MIMO Detector's variances. Without them the PDUs lack sinr_db.

  Outputs:
    payloads: a PDU for each user and frame, whether or not its CRC holds, with the metadata user, frame_id, crc_ok
      and sinr_db, and the frame's tags frame_start and rx_time. A failed one also has absent.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable, or any xlmimo.Frame.
    Iterations: the most for a code block, which stops once its CRC holds; None for the default. May change while
      running.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
