id: xlmimo_simulated_source
label: Simulated Uplink
category: "[XL-MIMO]/Simulation"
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
- id: snr_db
  label: SNR (dB)
  dtype: real
  default: "20"
- id: channel
  label: Channel
  dtype: string
  default: rayleigh
  options: [rayleigh, uma, uma-independent, near-field, tdl-a30, tdl-b100, tdl-c300]
  option_labels: [Rayleigh, 3GPP UMa, 3GPP UMa (independent users), Near field, TDL-A30, TDL-B100, TDL-C300]
- id: num_frames
  label: Frames
  dtype: int
  default: "0"
  hide: ${ 'none' if num_frames else 'part' }
- id: gap
  label: Gap (samples)
  dtype: int
  default: "200"
  hide: part
- id: impairments
  label: Faults
  dtype: raw
  default: None
  hide: part
- id: frequency_domain
  label: Domain
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [Antenna samples, Subcarriers]
  hide: ${ 'none' if frequency_domain else 'part' }
- id: vector_output
  label: Output
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [A stream per antenna, One stream of vectors]
  hide: ${ 'all' if frequency_domain else 'part' }
- id: seed
  label: Seed
  dtype: int
  default: "0"
  hide: part
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part
- id: redraw
  label: New Channel Each Frame
  dtype: bool
  default: "True"
  category: Channel
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: part
- id: delay_spread
  label: Delay Spread (s)
  dtype: raw
  default: None
  category: Channel
  hide: part
- id: doppler
  label: Doppler (Hz)
  dtype: real
  default: "0"
  category: Channel
  hide: ${ 'none' if doppler else 'part' }
- id: pool
  label: Scheduling Pool
  dtype: raw
  default: None
  category: Channel
  hide: ${ 'none' if pool else 'part' }

outputs:
- domain: stream
  dtype: complex
  vlen: ${ num_antennas if vector_output or frequency_domain else 1 }
  multiplicity: ${ 1 if vector_output or frequency_domain else num_antennas }
- domain: stream
  label: bits
  dtype: byte
  vlen: ${ frame.num_users * frame.bits_per_symbol }
  optional: true
- domain: stream
  label: channel
  dtype: complex
  vlen: ${ num_antennas }
  optional: true
- domain: message
  id: payloads
  optional: true

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ delay_spread is None or delay_spread >= 0 }
- ${ doppler >= 0 }
- ${ pool is None or pool >= frame.num_users }
- ${ impairments is None or isinstance(impairments, dict) }
- ${ seed >= 0 }
- ${ num_frames >= 0 }
- ${ gap >= 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.simulated_source(
        frame=${frame},
        num_antennas=${num_antennas},
        snr_db=${snr_db},
        channel=${channel},
        num_frames=${num_frames},
        gap=${gap},
        impairments=${impairments},
        frequency_domain=${frequency_domain},
        vector_output=${vector_output},
        seed=${seed},
        len_tag_key=${len_tag_key},
        redraw=${redraw},
        delay_spread=${delay_spread},
        doppler=${doppler},
        pool=${pool})
  callbacks:
  - set_snr_db(${snr_db})

documentation: |-
  Stands in for a multi-channel radio: users with random data, their encoders and transmitters, and a MIMO Channel.
  It runs as fast as the flowgraph takes its samples.

  Outputs:
    out: the samples of each antenna, or one stream of vectors; or the received data vectors (see Domain).
    bits (optional): the bits sent, laid out as the receiver's LLRs, for an Error Rate Sink.
    channel (optional): the true channel and noise_var, as a MIMO Detector takes them. It needs bits connected too.
    payloads (optional): if the frame has a code, a PDU for each user and frame, for an Error Rate Sink.
    The last three carry frame_id, and frame_start: the index of the frame's first sample.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable.
    Antennas: how many receive.
    SNR (dB): all users' mean power at an antenna, over the noise in a sample. May change while running.
    Channel: Rayleigh, 3GPP UMa (TR 38.901, NLOS), or type the path of a .npy, .npz or .mat file: FILE[:VARIABLE].
      With independent users, UMa leaves out the correlation between neighbours.
      Near field has spherical wavefronts that reach parts of the array. TDL are the 5G conformance profiles.
    Faults: the ID of a Channel Faults variable, or None.
    Output: a stream per antenna, or one stream of vectors for large arrays.
    Delay Spread (s): root mean square. None is a tenth of the prefix for Rayleigh, and the model's own for the others.
    Doppler (Hz): the largest shift.
    Scheduling Pool: choose the least correlated users from this many candidates; or None.
    Seed: the same seed gives the same samples.
    Frames: how many to send before the flowgraph ends; 0 for no end.
    Gap (samples): silence after each frame.
    Domain: Subcarriers leaves out OFDM, and gives packets for the first input of a MIMO Detector. It takes no
      fault that acts on samples: carrier and clock offsets, saturation, clipping, DC, a tone or an interferer.
    New Channel Each Frame: or one channel for the whole run.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
