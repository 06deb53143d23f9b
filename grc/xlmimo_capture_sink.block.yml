id: xlmimo_capture_sink
label: Capture Sink
category: "[XL-MIMO]/Recordings"
flags: [python]

parameters:
- id: path
  label: Recording
  dtype: file_save
  default: uplink.sigmf-meta
- id: num_antennas
  label: Antennas
  dtype: int
  default: "4"
- id: sample_rate
  label: Sample Rate
  dtype: real
  default: samp_rate
- id: center_freq
  label: Centre Frequency
  dtype: raw
  default: None
  hide: part
- id: vector_input
  label: Input
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [A stream per antenna, One stream of vectors]
  hide: part
- id: description
  label: Description
  dtype: string
  default: ""
  hide: part

inputs:
- domain: stream
  dtype: complex
  vlen: ${ num_antennas if vector_input else 1 }
  multiplicity: ${ 1 if vector_input else num_antennas }

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ sample_rate >= 1 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.capture_sink(
        path=${path},
        num_antennas=${num_antennas},
        sample_rate=${sample_rate},
        center_freq=${center_freq},
        vector_input=${vector_input},
        description=${description})

documentation: |-
  Records all antennas as one interleaved cf32_le SigMF recording, which Capture Source and `xlmimo decode` read.
  The metadata is kept up while it runs, so a flowgraph that is killed still leaves a recording that can be read.

  Inputs:
    The samples of each antenna, or one stream of vectors.
    On the first input, a gap in rx_time or a new rx_freq starts a new capture segment, so overflows are recorded.

  Parameters:
    Recording: its name, with or without .sigmf-meta. One of that name is replaced when the first samples come.
    Antennas: how many to record.
    Sample Rate: in samples a second; a radio's exact rate, in an rx_rate tag within 1% of it, takes its place.
    Centre Frequency: in hertz, or None; rx_freq tags take its place.
    Input: a stream per antenna, or one stream of vectors for large arrays.
    Description: free text for the metadata.

file_format: 1
