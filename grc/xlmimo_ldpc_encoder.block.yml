id: xlmimo_ldpc_encoder
label: NR LDPC Encoder
category: "[XL-MIMO]/Transmitter"
flags: [python]

parameters:
- id: frame
  label: Frame
  dtype: raw
  default: frame
  hide: part
- id: user
  label: User
  dtype: int
  default: "0"
- id: pad
  label: Pad Short PDUs
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- domain: message
  id: payloads

outputs:
- domain: stream
  label: bits
  dtype: byte

asserts:
- ${ frame.code_rate is not None }
- ${ 0 <= user < frame.num_users }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.ldpc_encoder(
        frame=${frame},
        user=${user},
        pad=${pad},
        len_tag_key=${len_tag_key})

documentation: |-
  Makes one user's payload into a frame's bits: CRC, 5G NR LDPC code, rate matching and scrambling.

  Inputs:
    payloads: a PDU of frame.payload_bytes(user) bytes for each frame. One of another size is dropped, logged and
      counted, and so is one that finds 64 MiB waiting. For data of any length, use the Packet Encoder.

  Outputs:
    bits: a packet for each PDU, one bit a byte, with the PDU's metadata as tags.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable that has a code rate.
    User: which one this is, from 0.
    Pad Short PDUs: fill them up with zeros. The receiver delivers the zeros too.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
