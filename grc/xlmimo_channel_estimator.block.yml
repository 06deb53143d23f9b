id: xlmimo_channel_estimator
label: MIMO Channel Estimator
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
- id: rounds
  label: Refinement Rounds
  dtype: int
  default: "2"
  hide: part
- id: reject_interference
  label: Reject Interference
  dtype: bool
  default: "False"
  options: ["True", "False"]
  option_labels: ["Yes", "No"]
  hide: ${ 'none' if reject_interference else 'part' }
- id: threads
  label: Threads
  dtype: int
  default: "1"
  hide: part
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- label: grid
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }

outputs:
- label: y
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }
- label: h
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }
  optional: true

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ rounds >= 0 }
- ${ threads >= 1 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.channel_estimator(
        frame=${frame},
        num_antennas=${num_antennas},
        rounds=${rounds},
        reject_interference=${reject_interference},
        threads=${threads},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_rounds(${rounds})
  - set_reject_interference(${reject_interference})

documentation: |-
  Estimates each user's channel and phase, and each antenna's noise, in every frame.

  Inputs:
    grid: the packets of the MIMO OFDM Demodulator.

  Outputs:
    y: packets of S*K received vectors; item s*K + k is symbol s on subcarrier k. It gains the tags user_offsets and
      absent.
    h: packets of K*N channels; item k*N + n is user n on subcarrier k. Tags: frame_id, noise_var, phase,
      phase_drift and subcarrier_bins.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable, or any xlmimo.Frame.
    Antennas: M, at most 4096.
    Refinement Rounds: how often channel and phase are refined from decisions on the data; 0 is fastest. May change
      while running.
    Reject Interference: whiten the antennas by the covariance of what the users do not explain. May change while
      running.
    Threads: how many cores one frame may use.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
