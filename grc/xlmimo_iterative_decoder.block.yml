id: xlmimo_iterative_decoder
label: Iterative Detector and Decoder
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
- id: turns
  label: Turns
  dtype: int
  default: "3"
- id: algorithm
  label: Algorithm
  dtype: raw
  default: '"ncs-iga"'
  options: ['"list"', '"ncs-iga"', '"cs-iga"', '"lmmse"', '"zf"', '"mf"', '"ep"', '"ep-shared"', '"amp"', '"amp-gaussian"', '"iga"', '"iga-gaussian"']
  option_labels: [List search, NCS-IGA, CS-IGA, LMMSE, Zero forcing, Matched filter, EP, EP (shared precisions), AMP, AMP (Gaussian prior), IGA, IGA (Gaussian prior)]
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

outputs:
- label: symbols
  domain: stream
  dtype: complex
  vlen: ${ frame.num_users }
  optional: true
- label: var
  domain: stream
  dtype: float
  vlen: ${ frame.num_users }
  optional: true
- id: stats
  domain: message
  optional: true
- id: payloads
  domain: message
  optional: true

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ 1 <= turns <= 100 }
- ${ not isinstance(noise_var, (int, float)) or noise_var >= 0 }
- ${ iterations is None or iterations >= 1 }
- ${ damping is None or 0 < damping <= 1 }
- ${ threads >= 1 }
- ${ len(len_tag_key) > 0 }
- ${ frame.code_rate is not None }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.iterative_decoder(
        frame=${frame},
        num_antennas=${num_antennas},
        turns=${turns},
        algorithm=${algorithm},
        noise_var=${noise_var},
        iterations=${iterations},
        damping=${damping},
        guard=${guard},
        threads=${threads},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_turns(${turns})
  - set_noise_var(${noise_var})
  - set_algorithm(${algorithm})
  - set_iterations(${iterations})
  - set_damping(${damping})
  - set_guard(${guard})

documentation: |-
  Detects and decodes in turns: what the code has learnt of each bit is the detector's next prior. It stands in for
  detector, demapper and decoder. The frame must have a code rate. The streams and stats show the first turn.

  Inputs:
    y: packets of S*K received vectors; item s*K + k is symbol s on subcarrier k.
    h: packets of K*N channels; item k*N + n is user n on subcarrier k. Optional tags: noise_var, a number or one
      per antenna; phase, S*N angles by which each user's channel has turned.

  Outputs:
    symbols: N unbiased symbols for each item of y, with its tags.
    var: the N variances of their errors.
    stats: a dictionary for each frame: sinr_db and evm_db for each user, fell_back (the share of vectors that the
      guard gave to a direct method), iterations (their mean), and the frame's tags.
    payloads: a PDU for each user and frame, whether or not its CRC holds, with the metadata user, frame_id, crc_ok
      and sinr_db, and the frame's tags frame_start and rx_time. A failed one also has absent.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable, or any xlmimo.Frame.
    Antennas: M, at most 4096.
    Turns: the most times that a frame is detected and decoded; fewer once every user's CRC holds. May change while
      running.
    Algorithm: the list search is the most accurate for up to 8 users, and takes up to 16.
      NCS-IGA uses the constellation and is the most accurate for its cost; CS-IGA is linear. The rest are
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
    Threads: how many cores one frame may use.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
