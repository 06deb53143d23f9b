id: xlmimo_mimo_detector
label: MIMO Detector
category: "[XL-MIMO]/Receiver"
flags: [python]

parameters:
- id: num_antennas
  label: Antennas
  dtype: int
  default: "8"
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
  options: ['"ncs-iga"', '"cs-iga"', '"lmmse"', '"zf"', '"mf"', '"ep"', '"ep-shared"', '"amp"', '"amp-gaussian"', '"iga"', '"iga-gaussian"']
  option_labels: [NCS-IGA, CS-IGA, LMMSE, Zero forcing, Matched filter, EP, EP (shared precisions), AMP, AMP (Gaussian prior), IGA, IGA (Gaussian prior)]
- id: noise_var
  label: Noise Variance
  dtype: raw
  default: "1.0"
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
- id: group_size
  label: Subcarriers per Channel
  dtype: int
  default: "1"
  hide: ${ 'part' if group_size == 1 else 'none' }
- id: channel_tag
  label: Channel Tag Key
  dtype: string
  default: ""
  hide: ${ 'none' if channel_tag else 'part' }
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
- label: y
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }
- label: h
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }
  hide: ${ bool(channel_tag) }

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
- ${ 1 <= num_antennas <= 4096 }
- ${ 1 <= num_users <= 512 }
- ${ not isinstance(noise_var, (int, float)) or noise_var >= 0 }
- ${ str(noise_var) != 'auto' or num_antennas > num_users }
- ${ iterations is None or iterations >= 1 }
- ${ damping is None or 0 < damping <= 1 }
- ${ group_size >= 1 }
- ${ threads >= 1 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.mimo_detector(
        num_antennas=${num_antennas},
        num_users=${num_users},
        constellation=${constellation},
        algorithm=${algorithm},
        noise_var=${noise_var},
        iterations=${iterations},
        damping=${damping},
        guard=${guard},
        group_size=${group_size},
        channel_tag=${channel_tag} or None,
        threads=${threads},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_constellation(${constellation})
  - set_noise_var(${noise_var})
  - set_algorithm(${algorithm})
  - set_iterations(${iterations})
  - set_damping(${damping})
  - set_guard(${guard})

documentation: |-
  Separates N users' symbols in the vectors of M antennas. K and S follow from the two packets' lengths, and may
  change from frame to frame. Packets pair in order, or by frame_id where both carry it. One that is malformed or
  has no partner is dropped, logged and counted.

  Inputs:
    y: packets of S*K received vectors; item s*K + k is symbol s on subcarrier k.
    h: packets of K*N channels; item k*N + n is user n on subcarrier k. Optional tags: noise_var, a number or one
      per antenna; phase, S*N angles by which each user's channel has turned; channel_starts, J symbol numbers from 0
      up, when the packet holds J channels in a row, each for the symbols from its start on.

  Outputs:
    symbols: N unbiased symbols for each item of y, with its tags.
    var: the N variances of their errors.
    stats: a dictionary for each frame: sinr_db and evm_db for each user, fell_back (the share of vectors that the
      guard gave to a direct method), iterations (their mean), and the frame's tags.

  Parameters:
    Antennas: M, at most 4096.
    Users: N, at most 512.
    Constellation: a name from TS 38.211; or type a list of points in label order, the ID of a Constellation Object,
      or a list with one of these for each user. May change while running, but a Soft Demapper cannot follow it.
    Algorithm: NCS-IGA uses the constellation and is the most accurate for its cost; CS-IGA is linear. The rest are
      to compare with. Or type a variable, or a function f(y, h, noise_var, constellation) that returns symbols and
      variances. May change while running.
    Noise Variance: a number, one per antenna, or with more antennas than users "auto", which measures it in each
      frame. A value that the samples contradict is logged. A noise_var tag overrides it for its frame. May
      change while running.
    Iterations: None for the algorithm's default. With the guard it is an upper limit. May change while running.
    Damping: the share of each step that is taken, above 0 and up to 1; None for the algorithm's default. May change
      while running.
    Guard: hand what the iteration cannot settle to a direct method. Without it the paper's recursion runs to the
      letter, and may diverge. May change while running.
    Subcarriers per Channel: how many neighbouring subcarriers share one channel. K must be a multiple of it, and h
      has that many times fewer items.
    Channel Tag Key: for small systems, the tag on y that holds what h would, as one complex vector. Leave it empty
      to use h.
    Threads: how many cores one frame may use.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
