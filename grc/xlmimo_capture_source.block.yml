id: xlmimo_capture_source
label: Capture Source
category: "[XL-MIMO]/Recordings"
flags: [python]

parameters:
- id: path
  label: Recording
  dtype: file_open
- id: num_antennas
  label: Antennas
  dtype: int
  default: "4"
- id: vector_output
  label: Output
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: [A stream per antenna, One stream of vectors]
  hide: part
- id: repeat
  label: Repeat
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
- id: sample_rate
  label: Sample Rate
  category: Format
  dtype: raw
  default: None
  hide: part
- id: variable
  label: Variable
  category: Format
  dtype: string
  default: ""
  hide: part
- id: antenna_axis
  label: Antenna Axis
  category: Format
  dtype: raw
  default: None
  options: [None, "0", "1"]
  option_labels: [Find out, "[antenna, sample]", "[sample, antenna]"]
  hide: part
- id: datatype
  label: Raw Data Type
  category: Format
  dtype: string
  default: ""
  options: ["", cf32_le, ci16_le, ci8, cu8, cf64_le]
  option_labels: [By suffix, cf32_le, ci16_le, ci8, cu8, cf64_le]
  hide: part
- id: center_freq
  label: Center Frequency
  category: Tuning
  dtype: raw
  default: None
  hide: part
- id: shift
  label: Shift
  category: Tuning
  dtype: real
  default: "0"
  hide: part
- id: output_rate
  label: Output Rate
  category: Tuning
  dtype: raw
  default: None
  hide: part

outputs:
- domain: stream
  dtype: complex
  vlen: ${ num_antennas if vector_output else 1 }
  multiplicity: ${ 1 if vector_output else num_antennas }

asserts:
- ${ 1 <= num_antennas <= 4096 }
- ${ sample_rate is None or sample_rate >= 1 }
- ${ output_rate is None or output_rate >= 1 }
- ${ antenna_axis in (None, 0, 1) }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.capture_source(
        path=${path},
        num_antennas=${num_antennas},
        vector_output=${vector_output},
        repeat=${repeat},
        sample_rate=${sample_rate},
        variable=${variable},
        antenna_axis=${antenna_axis},
        datatype=${datatype},
        center_freq=${center_freq},
        shift=${shift},
        output_rate=${output_rate})

documentation: |-
  Plays a multi-antenna recording as a radio would deliver it, as fast as the flowgraph takes it.
  It reads SigMF (interleaved, Collections and archives), I/Q WAV, File Meta Sink files, raw files, .npy, .npz and .mat.
  Files that state their starts are aligned by them, or joined in time.
  Of a truncated file it plays what is whole, and warns.

  Outputs:
    The samples of each antenna, or one stream of vectors. Integers are scaled to a full scale of 1.
    The first sample, and the first after a gap or retune, carries rx_time, rx_rate and rx_freq where they are known.

  Parameters:
    Recording: a file, a SigMF base name, a folder, or a pattern such as ant*.cf32.
    Antennas: how many the recording has.
    Output: a stream per antenna, or one stream of vectors for large arrays.
    Repeat: start again at the end.
    Sample Rate: for the tags, where the recording does not state its own; or None.
    Variable: the array in a .mat or .npz file, where it holds several; or one per antenna, with commas between.
    Antenna Axis: needed only for an array of which either axis could be time.
    Raw Data Type: the SigMF name of the sample type of raw files. By default their suffix tells it, or it is cf32_le.
    Center Frequency: shift this frequency to the centre, from the one that the recording states; or None.
    Shift: shift what lies this many hertz above the centre to the centre.
    Output Rate: resample to this rate, such as the frame's; or None.

file_format: 1
