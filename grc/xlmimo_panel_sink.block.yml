id: xlmimo_panel_sink
label: Panel Sink
category: "[XL-MIMO]/Panels"
flags: [python]

parameters:
- id: address
  label: Address
  dtype: string
  default: tcp://127.0.0.1:55550
- id: num_users
  label: Users
  dtype: int
  default: "4"
- id: linger
  label: Linger (s)
  dtype: real
  default: "10.0"
  hide: part
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- label: in
  domain: stream
  dtype: float
  vlen: ${ num_users }

asserts:
- ${ 1 <= num_users <= 512 }
- ${ linger >= 0 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.panel_sink(
        address=${address},
        num_users=${num_users},
        linger=${linger},
        len_tag_key=${len_tag_key})

documentation: |-
  Sends a panel's packets to the centre's Panel Source over ZeroMQ, and never holds the panel's radio back.
  While the centre is away or slow, the newest frames wait. The others are dropped, logged and counted.

  Inputs:
    in: from a Panel Matched Filter.

  Parameters:
    Address: to listen on. Nothing is authenticated or encrypted, so keep to a network that you trust.
    Users: N, at most 512.
    Linger (s): once the stream has ended, how long the last frames wait for a centre.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
