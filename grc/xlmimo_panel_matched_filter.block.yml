id: xlmimo_panel_matched_filter
label: Panel Matched Filter
category: "[XL-MIMO]/Panels"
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
- id: noise_var
  label: Noise Variance
  dtype: raw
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
- label: y
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }
- label: h
  domain: stream
  dtype: complex
  vlen: ${ num_antennas }

outputs:
- label: share
  domain: stream
  dtype: float
  vlen: ${ num_users }

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ 1 <= num_users <= 512 }
- ${ not isinstance(noise_var, (int, float)) or noise_var >= 0 }
- ${ threads >= 1 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.panel_matched_filter(
        num_antennas=${num_antennas},
        num_users=${num_users},
        noise_var=${noise_var},
        threads=${threads},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_noise_var(${noise_var})

documentation: |-
  Reduces one panel's antennas to their Gram matrix and matched filter, which Panel Detector adds over all panels.
  To carry them to another process, use a Panel Sink and a Panel Source.

  Inputs:
    y, h: those of MIMO Detector, for this panel's antennas.

  Outputs:
    share: a packet of K * (N + 2*S) items for each frame, whatever the number of antennas, with the tags of y.

  Parameters:
    Antennas: those of this panel.
    Users: N, the same on every panel.
    Noise Variance: a number, or one per antenna; it weighs this panel against the others. A noise_var tag overrides
      it for its frame. May change while running.
    Threads: how many cores one frame may use.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
