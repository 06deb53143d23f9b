id: variable_xlmimo_frame
label: XL-MIMO Frame
category: "[XL-MIMO]"
flags: [show_id, python]

parameters:
- id: origin
  label: From
  dtype: enum
  default: preset
  options: [preset, file, fields]
  option_labels: [A preset, A TOML file, The fields below]
  hide: part
- id: preset
  label: Preset
  dtype: enum
  default: lab
  options: [lab, 64x16, paper]
  option_labels: ["Lab radio", "64 x 16", "512 x 128 (paper)"]
  hide: ${ 'none' if origin == 'preset' else 'all' }
- id: path
  label: File
  dtype: file_open
  hide: ${ 'none' if origin == 'file' else 'all' }
- id: preset_users
  label: Users
  dtype: raw
  default: None
  options: [None]
  option_labels: [As in the preset]
  hide: ${ 'all' if origin != 'preset' else 'part' if preset_users is None else 'none' }
- id: num_users
  label: Users
  dtype: int
  default: "4"
  hide: ${ 'none' if origin == 'fields' else 'all' }
- id: fft_size
  label: FFT Size
  dtype: int
  default: "64"
  hide: ${ 'none' if origin == 'fields' else 'all' }
- id: prefix
  label: Cyclic Prefix
  dtype: int
  default: "16"
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: data_symbols
  label: Data Symbols
  dtype: int
  default: "40"
  hide: ${ 'none' if origin == 'fields' else 'all' }
- id: sample_rate
  label: Sample Rate
  dtype: real
  default: "1e6"
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: used_bins
  label: Used Bins
  dtype: raw
  default: None
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: pilot_bins
  label: Pilot Bins
  dtype: raw
  default: "4"
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: training_comb
  label: Users per Training Slot
  dtype: int
  default: "1"
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: training_covers
  label: Training Covers
  dtype: raw
  default: None
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: training_every
  label: Training Every
  dtype: raw
  default: None
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: pilot_values
  label: Pilot Values
  dtype: raw
  default: None
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: zero_prefix
  label: Zero Prefix
  dtype: int
  default: "0"
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: zero_suffix
  label: Zero Suffix
  dtype: int
  default: "0"
  hide: ${ 'part' if origin == 'fields' else 'all' }
- id: constellation
  label: Constellation
  dtype: raw
  default: "'16qam'"
  options: ["'bpsk'", "'qpsk'", "'16qam'", "'64qam'", "'256qam'"]
  option_labels: [BPSK, QPSK, 16-QAM, 64-QAM, 256-QAM]
  hide: ${ 'all' if origin == 'file' else 'none' }
- id: code_rate
  label: Code Rate
  dtype: raw
  default: None
  options: [None, 1/3, 1/2, 2/3, 3/4, 5/6]
  option_labels: [No code, 1/3, 1/2, 2/3, 3/4, 5/6]
  hide: ${ 'all' if origin == 'file' else 'none' }
- id: changes
  label: Other Settings
  dtype: raw
  default: "{}"
  hide: ${ 'none' if changes else 'part' }

value: >-
  ${ xlmimo.load_frame(path).replace(**changes) if origin == 'file' else
  xlmimo.frame_preset(preset, constellation=constellation, code_rate=code_rate, **changes,
  **({} if preset_users is None else {'num_users': preset_users})) if origin == 'preset' else
  xlmimo.Frame(num_users=num_users, fft_size=fft_size, prefix=prefix, data_symbols=data_symbols,
  sample_rate=sample_rate, used_bins=used_bins, pilot_bins=pilot_bins, training_comb=training_comb,
  constellation=constellation, code_rate=code_rate, **{'training_covers': training_covers,
  'training_every': training_every, 'pilot_values': pilot_values, 'zero_prefix': zero_prefix,
  'zero_suffix': zero_suffix, **changes}) }

asserts:
- ${ isinstance(changes, dict) }
- ${ origin != 'file' or path != '' }

templates:
  imports: from gnuradio import xlmimo
  var_make: |-
    <% more = f', **{changes}' if changes() else '' %>\
    % if origin == 'file':
    self.${id} = ${id} = xlmimo.load_frame(${path})${f'.replace(**{changes})' if changes() else ''}
    % elif origin == 'preset':
    self.${id} = ${id} = xlmimo.frame_preset(
        '${preset}',
        % if preset_users() is not None:
        num_users=${preset_users},
        % endif
        constellation=${constellation},
        code_rate=${code_rate}${more})
    % else:
    self.${id} = ${id} = xlmimo.Frame(
        num_users=${num_users},
        fft_size=${fft_size},
        prefix=${prefix},
        data_symbols=${data_symbols},
        sample_rate=${sample_rate},
        used_bins=${used_bins},
        pilot_bins=${pilot_bins},
        training_comb=${training_comb},
        % if training_covers() is not None and 'training_covers' not in (changes() or {}):
        training_covers=${training_covers},
        % endif
        % if training_every() is not None and 'training_every' not in (changes() or {}):
        training_every=${training_every},
        % endif
        % if pilot_values() is not None and 'pilot_values' not in (changes() or {}):
        pilot_values=${pilot_values},
        % endif
        % if zero_prefix() != 0 and 'zero_prefix' not in (changes() or {}):
        zero_prefix=${zero_prefix},
        % endif
        % if zero_suffix() != 0 and 'zero_suffix' not in (changes() or {}):
        zero_suffix=${zero_suffix},
        % endif
        constellation=${constellation},
        code_rate=${code_rate}${more})
    % endif

documentation: |-
  Describes the frame that transmitters and receiver share. Give it the ID "frame", which the other blocks expect.
  Expressions can use frame.num_users, frame.sample_rate, frame.length, frame.bits_per_symbol,
  frame.coded_bits(user) and frame.payload_bytes(user). A frame cannot change while the flowgraph runs.

  Parameters:
    From: a preset, a TOML file, or fields.
    Preset: Lab radio (4 users, FFT 64, 1 MS/s), 64 x 16 (16 users, FFT 512) or the paper's (128 users, FFT 2048).
    File: a frame file. Give its whole path: GRC and the running flowgraph may start in different folders.
    Users: how many send at once.
    FFT Size, Cyclic Prefix: in samples.
    Data Symbols: OFDM symbols after the training.
    Sample Rate: in samples a second.
    Used Bins: how many around DC, a list, or None for the usual share.
    Pilot Bins: how many tracking pilots, or a list.
    Users per Training Slot: users that share a slot, each on its own comb of bins.
    Training Covers: for each user a factor for each slot, such as [[1, -1], [1, 1]]; None for users in turn.
    Training Every: the training comes again after this many data symbols; None for once.
    Pilot Values: one for each pilot, or such a list for each user, or [user][symbol][pilot]; None for pseudo-random.
    Zero Prefix, Zero Suffix: silent samples before and after every training slot and data symbol.
    Constellation: a name, a list of points, a constellation object, or a list with one for each user.
    Code Rate: of the 5G NR LDPC code, or None.
    Other Settings: any other arguments of xlmimo.Frame, such as {"training_repeats": 4}.

file_format: 1
