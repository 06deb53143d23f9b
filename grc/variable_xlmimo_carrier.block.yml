id: variable_xlmimo_carrier
label: NR Carrier
category: "[XL-MIMO]/5G NR"
flags: [show_id, python]

parameters:
- id: subcarrier_spacing_khz
  label: Spacing (kHz)
  dtype: int
  default: "30"
  options: ["15", "30", "60"]
- id: carrier_prbs
  label: PRBs
  dtype: int
  default: "51"
- id: fft_size
  label: FFT Size
  dtype: raw
  default: None
  hide: ${ 'part' if fft_size is None else 'none' }
- id: carrier_frequency_hz
  label: Frequency (Hz)
  dtype: real
  default: "0"
- id: cell_id
  label: Cell ID
  dtype: int
  default: "1"

value: >-
  ${ xlmimo.Carrier(subcarrier_spacing_khz=subcarrier_spacing_khz, carrier_prbs=carrier_prbs, fft_size=fft_size,
  carrier_frequency_hz=carrier_frequency_hz, cell_id=cell_id) }

templates:
  imports: from gnuradio import xlmimo
  var_make: |-
    self.${id} = ${id} = xlmimo.Carrier(
        subcarrier_spacing_khz=${subcarrier_spacing_khz},
        carrier_prbs=${carrier_prbs},
        fft_size=${fft_size},
        carrier_frequency_hz=${carrier_frequency_hz},
        cell_id=${cell_id})

documentation: |-
  A 5G NR uplink carrier. Give it the ID "carrier", which NR Cell expects. Expressions can use carrier.sample_rate and
  carrier.slot_length(0). It cannot change while the flowgraph runs.

  Parameters:
    Spacing (kHz): between subcarriers.
    PRBs: the carrier's width, up to 273.
    FFT Size: a multiple of 128, which sets the sample rate; None for a power of two that is at most 85% full.
    Frequency (Hz): the centre for which the UEs compensate each symbol's phase; 0 for no compensation.
    Cell ID: the physical cell identity, from which scrambling and DM-RS follow.

file_format: 1
