id: xlmimo_packet_encoder
label: Packet Encoder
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
- id: stream_input
  label: Input
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [PDUs, A stream of bytes]
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- domain: stream
  label: bytes
  dtype: byte
  multiplicity: ${ 1 if stream_input else 0 }
  hide: ${ not stream_input }
- domain: message
  id: pdus
  hide: ${ stream_input }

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
    xlmimo.packet_encoder(
        frame=${frame},
        user=${user},
        stream_input=${stream_input},
        len_tag_key=${len_tag_key})

documentation: |-
  Sends one user's data, of any length: it cuts the data into numbered payloads, and encodes them as the NR LDPC
  Encoder does. While it has no data, it sends nothing. A Packet Decoder gives the data back.

  Inputs:
    pdus: PDUs of up to 64 MiB. Only their bytes travel. One that finds 64 MiB waiting is dropped, logged and counted.
    bytes: a stream instead, read only as fast as frames leave, so a File Source needs no throttle.

  Outputs:
    bits: a packet for each frame, for a MIMO OFDM Transmitter.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable that has a code rate.
    User: which one this is, from 0.
    Input: PDUs, or a stream of bytes.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
