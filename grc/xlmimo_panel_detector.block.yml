id: xlmimo_panel_detector
label: Panel Detector
category: "[XL-MIMO]/Panels"
flags: [python]

parameters:
- id: num_panels
  label: Panels
  dtype: int
  default: "2"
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
- id: algorithm
  label: Algorithm
  dtype: raw
  default: '"ncs-iga"'
  options: ['"ncs-iga"', '"cs-iga"', '"lmmse"', '"zf"', '"mf"', '"ep"', '"ep-shared"']
  option_labels: [NCS-IGA, CS-IGA, LMMSE, Zero forcing, Matched filter, EP, EP (shared precisions)]
- id: iterations
  label: Iterations
  dtype: raw
  default: None
  hide: ${ 'part' if iterations is None else 'none' }
- id: damping
  label: Damping
  dtype: raw
  default: None
  hide: ${ 'part' if damping is None else 'none' }
- id: guard
  label: Guard
  dtype: bool
  default: "True"
  options: ["True", "False"]
  option_labels: ["Yes", "No"]
  hide: ${ 'part' if guard else 'none' }
- id: timeout
  label: Time-out (s)
  dtype: real
  default: "1.0"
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
- label: panel
  domain: stream
  dtype: float
  vlen: ${ num_users }
  multiplicity: ${ num_panels }

outputs:
- label: symbols
  domain: stream
  dtype: complex
  vlen: ${ num_users }
- label: var
  domain: stream
  dtype: float
  vlen: ${ num_users }
  optional: true
- id: stats
  domain: message
  optional: true

asserts:
- ${ 1 <= num_panels <= 256 }
- ${ 1 <= num_users <= 512 }
- ${ iterations is None or iterations >= 1 }
- ${ damping is None or 0 < damping <= 1 }
- ${ timeout >= 0.001 }
- ${ threads >= 1 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.panel_detector(
        num_panels=${num_panels},
        num_users=${num_users},
        constellation=${constellation},
        algorithm=${algorithm},
        iterations=${iterations},
        damping=${damping},
        guard=${guard},
        timeout=${timeout},
        threads=${threads},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_constellation(${constellation})
  - set_algorithm(${algorithm})
  - set_iterations(${iterations})
  - set_damping(${damping})
  - set_guard(${guard})

documentation: |-
  Adds the shares of several Panel Matched Filters, and detects as MIMO Detector would on all their antennas.
  A panel that dies or lags is left out, and logged, until it keeps up again. So is one whose data shows another
  frame than the others', or holds NaN.

  Inputs:
    panel: one for each panel. Packets are matched by rx_time, or else by frame_start, or else by frame_id, so the
      panels' radios need one clock.

  Outputs:
    symbols, var: those of MIMO Detector. A frame made without some panels names them in the tag missing_panels.
    stats: that of MIMO Detector, with missing_panels and antennas (how many were used).

  Parameters:
    Panels: how many there are.
    Users: N, at most 512.
    Constellation, Algorithm, Iterations, Damping, Guard: as in MIMO Detector, but for AMP, IGA and functions, which
      need the antennas themselves. May change while running.
    Time-out (s): how long a frame waits for a panel. One that misses it is not waited for until it is in time again.
    Threads: how many cores one frame may use.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
