id: xlmimo_soft_detector
label: Soft Detector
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
- id: bits_per_symbol
  label: Bits per Symbol
  dtype: int
  default: "4"
  hide: ${ 'all' if isinstance(constellation, str) else 'none' }
- id: algorithm
  label: Algorithm
  dtype: raw
  default: '"auto"'
  options: ['"auto"', '"list"', '"exact"', '"ncs-iga"', '"cs-iga"', '"lmmse"', '"zf"', '"mf"', '"ep"', '"ep-shared"', '"amp"', '"amp-gaussian"', '"iga"', '"iga-gaussian"']
  option_labels: [Best for the size, List search, Exact, NCS-IGA, CS-IGA, LMMSE, Zero forcing, Matched filter, EP, EP (shared precisions), AMP, AMP (Gaussian prior), IGA, IGA (Gaussian prior)]
- id: noise_var
  label: Noise Variance
  dtype: raw
  default: "1.0"
- id: positive_means
  label: Positive Means
  dtype: enum
  default: "1"
  options: ["1", "0"]
  hide: ${ 'part' if str(positive_means) == '1' else 'none' }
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
- label: llr
  domain: stream
  dtype: float
  vlen: "${ num_users * {'bpsk': 1, 'qpsk': 2, '16qam': 4, '64qam': 6, '256qam': 8}.get(str(constellation).lower().replace('-', ''), bits_per_symbol) }"

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ 1 <= num_users <= 512 }
- ${ not isinstance(noise_var, (int, float)) or noise_var >= 0 }
- ${ str(noise_var) != 'auto' or num_antennas > num_users }
- ${ 1 <= bits_per_symbol <= 12 }
- ${ str(algorithm) != 'list' or num_users <= 16 }
- ${ group_size >= 1 }
- ${ threads >= 1 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.soft_detector(
        num_antennas=${num_antennas},
        num_users=${num_users},
        constellation=${constellation},
        algorithm=${algorithm},
        noise_var=${noise_var},
        positive_means=${positive_means},
        group_size=${group_size},
        channel_tag=${channel_tag} or None,
        threads=${threads},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_noise_var(${noise_var})
  - set_algorithm(${algorithm})

documentation: |-
  Gives the log-likelihood ratios of N users' bits in the vectors of M antennas: a MIMO Detector and a Soft Demapper
  in one. For few users its list search is nearly exact, which no symbol and variance can be. Packets pair as in the
  MIMO Detector.

  Inputs:
    y: packets of S*K received vectors; item s*K + k is symbol s on subcarrier k.
    h: packets of K*N channels; item k*N + n is user n on subcarrier k. Optional tags: noise_var, a number or one
      per antenna; phase, S*N angles by which each user's channel has turned.

  Outputs:
    llr: N*B values for each item of y, with its tags; entry n*B + b is bit b of user n. They are at most 30 in
      size, and 0 for what cannot be known.

  Parameters:
    Antennas: M, at most 4096.
    Users: N, at most 512.
    Constellation: a name from TS 38.211; or type a list of points in label order, the ID of a Constellation Object,
      or a list with one of these for each user.
    Bits per Symbol: B, the most of any user. It sizes the port where the constellation is not a name.
    Algorithm: the best for the size is LMMSE for one user, the list search up to 8, and NCS-IGA above. The list search
      takes up to 16 users. Exact is a slow reference, for up to 20 bits from all users together. The rest are the MIMO
      Detector's. May change while running.
    Noise Variance: a number, one per antenna, or with more antennas than users "auto", which measures it in each
      frame. A value that the samples contradict is logged. A noise_var tag overrides it for its frame. May
      change while running.
    Positive Means: the bit that a positive LLR stands for. gr-fec and the NR LDPC Decoder expect 1.
    Subcarriers per Channel: how many neighbouring subcarriers share one channel. K must be a multiple of it, and h
      has that many times fewer items.
    Channel Tag Key: for small systems, the tag on y that holds what h would, as one complex vector. Leave it empty
      to use h.
    Threads: how many cores one frame may use.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
