id: xlmimo_uplink_receiver
label: Uplink Receiver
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
- id: algorithm
  label: Algorithm
  dtype: raw
  default: '"auto"'
  options: ['"auto"', '"list"', '"ncs-iga"', '"cs-iga"', '"lmmse"', '"zf"', '"mf"', '"ep"', '"ep-shared"', '"amp"', '"amp-gaussian"', '"iga"', '"iga-gaussian"']
  option_labels: [Effort on demand, List search, NCS-IGA, CS-IGA, LMMSE, Zero forcing, Matched filter, EP, EP (shared precisions), AMP, AMP (Gaussian prior), IGA, IGA (Gaussian prior)]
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
- id: vector_input
  label: Input
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [A stream per antenna, One stream of vectors]
  hide: part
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
- id: turns
  label: Turns
  dtype: int
  default: "1"
  hide: ${ 'part' if turns == 1 else 'none' }
- id: sample_rate
  label: Sample Rate
  dtype: raw
  default: None
  hide: part
- id: threads
  label: Threads
  dtype: int
  default: "1"
  hide: part
- id: workers
  label: Workers
  dtype: raw
  default: None
  hide: part
- id: shed_load
  label: Shed Load
  dtype: bool
  default: "False"
  options: ["True", "False"]
  option_labels: ["Yes", "No"]
  hide: ${ 'none' if shed_load else 'part' }
- id: max_carrier_offset
  label: Largest Carrier Offset
  dtype: real
  default: "4.5"
  hide: part
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- label: in
  domain: stream
  dtype: complex
  vlen: ${ num_antennas if vector_input else 1 }
  multiplicity: ${ 1 if vector_input else num_antennas }

outputs:
- label: llr
  domain: stream
  dtype: float
  vlen: ${ frame.num_users * frame.bits_per_symbol }
  optional: true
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
- label: h
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }
  optional: true
- id: stats
  domain: message
  optional: true
- id: payloads
  domain: message
  optional: true

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ iterations is None or iterations >= 1 }
- ${ damping is None or 0 < damping <= 1 }
- ${ rounds >= 0 }
- ${ 1 <= turns <= 100 }
- ${ sample_rate is None or sample_rate >= 1 }
- ${ threads >= 1 }
- ${ workers is None or workers >= 1 }
- ${ max_carrier_offset >= 0 }
- ${ len(len_tag_key) > 0 }
- ${ turns == 1 or frame.code_rate is not None }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.uplink_receiver(
        frame=${frame},
        num_antennas=${num_antennas},
        algorithm=${algorithm},
        iterations=${iterations},
        damping=${damping},
        guard=${guard},
        vector_input=${vector_input},
        rounds=${rounds},
        reject_interference=${reject_interference},
        turns=${turns},
        sample_rate=${sample_rate},
        threads=${threads},
        workers=${workers},
        shed_load=${shed_load},
        max_carrier_offset=${max_carrier_offset},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_algorithm(${algorithm})
  - set_iterations(${iterations})
  - set_damping(${damping})
  - set_guard(${guard})
  - set_rounds(${rounds})
  - set_reject_interference(${reject_interference})

documentation: |-
  The whole receiver: frame sync, OFDM demodulator, channel estimator, detector, demapper and, if the frame has a
  code, decoder. Every output is optional. With no stream output connected, a frame gets only the effort that its
  payloads need, which is several times faster.

  Inputs:
    in: the antennas' samples. The tags rx_time and rx_rate are used where the source gives them.

  Outputs:
    llr: packets of S*K items of N*B values, positive for 1; item s*K + k, entry n*B + b. Tags: frame_id,
      frame_start, carrier_offset, user_offsets, absent and rx_time.
    symbols: N unbiased symbols an item.
    var: the N variances of their errors.
    h: packets of K*N estimated channels, item k*N + n.
    stats: a dictionary for each frame: sinr_db and evm_db for each user, fell_back (the share of vectors that the
      guard gave to a direct method), iterations (their mean), step (1 to 3: the effort that it needed), and the frame's tags.
    payloads: a PDU for each user and frame, whether or not its CRC holds, with the metadata user, frame_id, crc_ok
      and sinr_db, and the frame's tags frame_start and rx_time. A failed one also has absent.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable, or any xlmimo.Frame.
    Antennas: M, at most 4096.
    Algorithm: effort on demand starts with LMMSE, and goes on to a nonlinear detector where a CRC fails: the
      list search for 2 to 8 users, NCS-IGA above. With any other, what leaves the block is that algorithm's work;
      the list search gives the LLRs, beside NCS-IGA's symbols.
      Or type a variable, or a function f(y, h, noise_var, constellation) that returns symbols and
      variances. May change while running.
    Iterations: None for the algorithm's default. With the guard it is an upper limit. May change while running.
    Damping: the share of each step that is taken, above 0 and up to 1; None for the algorithm's default. May change
      while running.
    Guard: hand what the iteration cannot settle to a direct method. Without it the paper's recursion runs to the
      letter, and may diverge. May change while running.
    Input: a stream per antenna, as a radio gives, or one stream of vectors for large arrays.
    Refinement Rounds: how often channel and phase are refined from decisions on the data; 0 is fastest. May change
      while running.
    Reject Interference: whiten the antennas by the covariance of what the users do not explain. May change while
      running.
    Turns: above 1, a coded frame is detected and decoded in up to that many turns.
    Sample Rate: the input's, whatever a stale rx_rate tag says; None for the tag's, or the frame's. Where it is not
      the frame's, the input is resampled unless it fits better as it is.
    Threads: how many cores one frame may use.
    Workers: threads that share the frames; None for one on each core.
    Shed Load: for a live radio. Never hold the source back; when behind, shed effort first and frames second.
    Largest Carrier Offset: how far to look for the carrier, in subcarriers either way.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
