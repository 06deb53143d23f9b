id: xlmimo_ofdm_transmitter
label: MIMO OFDM Transmitter
category: "[XL-MIMO]/Transmitter"
flags: [python]

parameters:
- id: frame
  label: Frame
  dtype: raw
  default: frame
  hide: part
- id: user
  label: User
  dtype: int
  default: "0"
- id: amplitude
  label: Amplitude
  dtype: real
  default: "0.2"
- id: gap
  label: Gap (samples)
  dtype: int
  default: "0"
  hide: ${ 'none' if gap else 'part' }
- id: lead_in
  label: Lead-in (samples)
  dtype: int
  default: "0"
  hide: ${ 'none' if lead_in or period else 'part' }
- id: period
  label: Burst Period (s)
  dtype: real
  default: "0"
  hide: ${ 'none' if period else 'part' }
- id: clock
  label: Radio Clock
  dtype: raw
  default: None
  hide: ${ 'part' if period else 'all' }
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- domain: stream
  label: bits
  dtype: byte

outputs:
- domain: stream
  dtype: complex

asserts:
- ${ 0 <= user < frame.num_users }
- ${ amplitude >= 0 }
- ${ gap >= 0 }
- ${ lead_in >= 0 }
- ${ period == 0 or period >= (lead_in + frame.length + gap) / frame.sample_rate }
- ${ clock is None or callable(clock) }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.ofdm_transmitter(
        frame=${frame},
        user=${user},
        amplitude=${amplitude},
        gap=${gap},
        period=${period},
        clock=${clock},
        len_tag_key=${len_tag_key},
        lead_in=${lead_in})
  callbacks:
  - set_amplitude(${amplitude})

documentation: |-
  One user's transmitter: its training symbols, then its data symbols with tracking pilots.

  Inputs:
    bits: one bit a byte, frame.coded_bits(user) to a frame, from an NR LDPC Encoder or any plain stream.
      A length tag of whole frames starts a frame, so a short packet costs only its own.

  Outputs:
    A burst for each frame, with a length tag and the input's tags on its first sample.
    Put the length tag's key in the TSB Tag Name field of a USRP Sink.

  Parameters:
    Frame: the ID of an XL-MIMO Frame variable.
    User: which one this is, from 0.
    Amplitude: root mean square. Peaks are about four times as high. May change while running.
    Gap (samples): zeros at the end of each burst.
    Lead-in (samples): zeros at the start of each burst, while the radio switches on; 0.5 ms of them suits a USRP.
      The burst is timed earlier by as much, so the frame itself starts on the period.
    Burst Period (s): if not 0, each burst gets a tx_time tag: the next free multiple of the period that lies at
      least 0.1 s ahead. Users whose radios share a time thus send together. If they share only a PPS, the period
      must divide a second.
    Radio Clock: a function that gives the radio's time in seconds. None suits a radio set to the PC's clock;
      otherwise use lambda: self.usrp.get_time_now().get_real_secs(), with the USRP Sink's ID for usrp.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
