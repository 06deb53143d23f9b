id: xlmimo_mimo_channel
label: MIMO Channel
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
- id: impairments
  label: Faults
  dtype: raw
  default: None
  hide: part
- id: vector_output
  label: Output
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [A stream per antenna, One stream of vectors]
  hide: part
- id: amplitude
  label: Amplitude
  dtype: real
  default: "0.2"
  hide: part
- id: seed
  label: Seed
  dtype: int
  default: "0"
  hide: part
- id: gap
  label: Gap (samples)
  dtype: int
  default: "0"
  hide: part
- id: redraw
  label: New Channel Each Frame
  dtype: bool
  default: "False"
  category: Channel
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: ${ 'none' if redraw else 'part' }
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
- id: idle_after
  label: Idle After (s)
  dtype: real
  default: "1"
  hide: part
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- domain: stream
  label: user
  dtype: complex
  multiplicity: ${ frame.num_users }

outputs:
- domain: stream
  dtype: complex
  vlen: ${ num_antennas if vector_output else 1 }
  multiplicity: ${ 1 if vector_output else num_antennas }

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ delay_spread is None or delay_spread >= 0 }
- ${ doppler >= 0 }
- ${ pool is None or pool >= frame.num_users }
- ${ impairments is None or isinstance(impairments, dict) }
- ${ seed >= 0 }
- ${ amplitude > 0 }
- ${ gap >= 0 }
- ${ idle_after >= 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.mimo_channel(
        frame=${frame},
        num_antennas=${num_antennas},
        snr_db=${snr_db},
        channel=${channel},
        impairments=${impairments},
        vector_output=${vector_output},
        amplitude=${amplitude},
        seed=${seed},
        gap=${gap},
        redraw=${redraw},
        delay_spread=${delay_spread},
        doppler=${doppler},
        pool=${pool},
        idle_after=${idle_after},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_snr_db(${snr_db})

documentation: |-
  A frequency-selective channel from every user to every antenna, with noise and the faults of a real rig.
  It delays the signal by some samples: give the transmitters a gap, so that the last frame comes out whole.

  Inputs:
    user: the samples of each user. One who sends bursts is silent while it has none, and the others go on.

  Outputs:
    The samples of each antenna, or one stream of vectors. No tag passes, as none passes through the air.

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
    Amplitude: that of the transmitters, which the SNR refers to.
    Gap (samples): that of the transmitters. It tells where frames begin, for a new channel and for clock drift.
    New Channel Each Frame: or one channel for the whole run.
    Idle After (s): how long the others wait for a user's next burst. Once it has been that late, they never wait
      for it again. 0 suits live traffic.
    Length Tag Key: the transmitters' tag, which tells bursts from a continuous stream.

file_format: 1
