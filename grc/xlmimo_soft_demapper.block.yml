id: xlmimo_soft_demapper
label: Soft Demapper
category: "[XL-MIMO]/Receiver"
flags: [python]

parameters:
- id: num_users
  label: Users
  dtype: int
  default: "4"
- id: constellation
  label: Constellation
  dtype: raw
  default: '"16qam"'
  options: ['"bpsk"', '"qpsk"', '"16qam"', '"64qam"', '"256qam"']
  option_labels: [BPSK, QPSK, 16-QAM, 64-QAM, 256-QAM]
- id: bits_per_symbol
  label: Bits per Symbol
  dtype: int
  default: "4"
  hide: ${ 'all' if isinstance(constellation, str) else 'none' }
- id: method
  label: Method
  dtype: raw
  default: '"exact"'
  options: ['"exact"', '"max-log"']
  option_labels: [Exact, Max-log]
- id: clip
  label: Clip
  dtype: raw
  default: "30.0"
  hide: part
- id: positive_means
  label: Positive Means
  dtype: enum
  default: "1"
  options: ["1", "0"]
  hide: ${ 'part' if str(positive_means) == '1' else 'none' }
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- label: symbols
  domain: stream
  dtype: complex
  vlen: ${ num_users }
- label: var
  domain: stream
  dtype: float
  vlen: ${ num_users }

outputs:
- label: llr
  domain: stream
  dtype: float
  vlen: "${ num_users * {'bpsk': 1, 'qpsk': 2, '16qam': 4, '64qam': 6, '256qam': 8}.get(str(constellation).lower().replace('-', ''), bits_per_symbol) }"

asserts:
- ${ 1 <= num_users <= 512 }
- ${ 1 <= bits_per_symbol <= 12 }
- ${ clip is None or clip > 0 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.soft_demapper(
        num_users=${num_users},
        constellation=${constellation},
        method=${method},
        clip=${clip},
        positive_means=${positive_means},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_method(${method})
  - set_clip(${clip})

documentation: |-
  Turns the MIMO Detector's symbols and variances into log-likelihood ratios. What cannot be known gives 0.

  Inputs:
    symbols: packets of N unbiased symbols an item.
    var: the variances of their errors.

  Outputs:
    llr: N*B values an item; entry n*B + b is bit b of user n. It has the tags of symbols.

  Parameters:
    Users: N, at most 512.
    Constellation: a name from TS 38.211; or type a list of points in label order, the ID of a Constellation Object,
      or a list with one of these for each user.
    Bits per Symbol: B, the most of any user. It sizes the port where the constellation is not a name.
    Method: sum over all points, or take only the nearest on each side. May change while running.
    Clip: the largest magnitude of an LLR, or None. May change while running.
    Positive Means: the bit that a positive LLR stands for. gr-fec and the NR LDPC Decoder expect 1.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
