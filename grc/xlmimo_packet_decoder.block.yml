id: xlmimo_packet_decoder
label: Packet Decoder
category: "[XL-MIMO]/Receiver"
flags: [python]

parameters:
- id: user
  label: User
  dtype: int
  default: "0"

inputs:
- domain: message
  id: payloads

outputs:
- domain: stream
  label: bytes
  dtype: byte
  optional: true
- domain: message
  id: pdus
  optional: true

asserts:
- ${ 0 <= user < 512 }

templates:
  imports: from gnuradio import xlmimo
  make: xlmimo.packet_decoder(user=${user})

documentation: |-
  Gives back what one user gave its Packet Encoder. A PDU arrives whole or not at all; nothing is sent again.
  Losses are logged and counted, and summary() says where data is missing. A silent user loses nothing.

  Inputs:
    payloads: from an Uplink Receiver or a decoder. Other users' payloads are passed over.

  Outputs:
    bytes (optional): the data as a stream, for a File Sink.
    pdus (optional): each PDU, with the metadata user and sequence.

  Parameters:
    User: whose data to give, from 0.

file_format: 1
