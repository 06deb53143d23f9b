id: xlmimo_panel_source
label: Panel Source
category: "[XL-MIMO]/Panels"
flags: [python, throttle]

parameters:
- id: address
  label: Address
  dtype: string
  default: tcp://127.0.0.1:55550
- id: num_users
  label: Users
  dtype: int
  default: "4"

outputs:
- label: out
  domain: stream
  dtype: float
  vlen: ${ num_users }

asserts:
- ${ 1 <= num_users <= 512 }

templates:
  imports: from gnuradio import xlmimo
  make: xlmimo.panel_source(address=${address}, num_users=${num_users})

documentation: |-
  Gives what one panel's Panel Sink sends, or a ZMQ PUSH Sink with Pass Tags on.
  A malformed message is dropped, logged and counted, and the link goes on.

  Outputs:
    out: for one input of a Panel Detector.

  Parameters:
    Address: the panel's. It is tried again for as long as the panel is away.
    Users: N, at most 512.

file_format: 1
