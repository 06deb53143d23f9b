id: xlmimo_ofdm_demodulator
label: MIMO OFDM Demodulator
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
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- label: bursts
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }

outputs:
- label: grid
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.ofdm_demodulator(
        frame=${frame},
        num_antennas=${num_antennas},
        len_tag_key=${len_tag_key})

documentation: |-
  Removes the cyclic prefixes of a frame and transforms its symbols, on every antenna.

  Inputs:
    bursts: the packets of Frame Sync.

  Outputs:
    grid: packets of M-vectors: the used bins of each training symbol, and then of each data symbol.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable, or any xlmimo.Frame.
    Antennas: M, at most 4096.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
