id: variable_xlmimo_impairments
label: Channel Faults
category: "[XL-MIMO]/Simulation"
flags: [show_id, python]

parameters:
- id: carrier_offset
  label: Carrier Offset
  dtype: real
  default: "0"
  hide: ${ 'none' if carrier_offset else 'part' }
- id: user_offsets
  label: User Offsets
  dtype: raw
  default: "0"
  hide: ${ 'none' if user_offsets else 'part' }
- id: clock_ppm
  label: Clock Drift (ppm)
  dtype: raw
  default: "0"
  hide: ${ 'none' if clock_ppm else 'part' }
- id: user_delays
  label: User Delays
  dtype: raw
  default: "0"
  hide: ${ 'none' if user_delays else 'part' }
- id: user_gains_db
  label: User Gains (dB)
  dtype: raw
  default: "0"
  hide: ${ 'none' if user_gains_db else 'part' }
- id: saturation_db
  label: Amplifier Saturation (dB)
  dtype: raw
  default: "None"
  hide: ${ 'none' if saturation_db is not None else 'part' }
- id: absent_users
  label: Absent Users
  dtype: int_vector
  default: "[]"
  hide: ${ 'none' if absent_users else 'part' }
- id: antenna_delays
  label: Antenna Delays
  category: Antennas
  dtype: raw
  default: "0"
  hide: ${ 'none' if antenna_delays else 'part' }
- id: dead_antennas
  label: Dead Antennas
  category: Antennas
  dtype: int_vector
  default: "[]"
  hide: ${ 'none' if dead_antennas else 'part' }
- id: noisy_antennas
  label: Noisy Antennas
  category: Antennas
  dtype: int_vector
  default: "[]"
  hide: ${ 'none' if noisy_antennas else 'part' }
- id: noisy_db
  label: Their Extra Noise (dB)
  category: Antennas
  dtype: real
  default: "20"
  hide: ${ 'none' if noisy_antennas else 'part' }
- id: clipped_antennas
  label: Clipped Antennas
  category: Antennas
  dtype: int_vector
  default: "[]"
  hide: ${ 'none' if clipped_antennas else 'part' }
- id: clip_db
  label: Their Limit (dB)
  category: Antennas
  dtype: real
  default: "0"
  hide: ${ 'none' if clipped_antennas else 'part' }
- id: dc_db
  label: DC (dB)
  category: Interference
  dtype: raw
  default: "None"
  hide: ${ 'none' if dc_db is not None else 'part' }
- id: tone_db
  label: Tone (dB)
  category: Interference
  dtype: raw
  default: "None"
  hide: ${ 'none' if tone_db is not None else 'part' }
- id: tone_frequency
  label: Tone Frequency
  category: Interference
  dtype: real
  default: "10.3"
  hide: ${ 'none' if tone_db is not None else 'part' }
- id: interference_db
  label: Interferer (dB)
  category: Interference
  dtype: raw
  default: "None"
  hide: ${ 'none' if interference_db is not None else 'part' }
- id: user_phase_noise
  label: User Phase Noise
  dtype: raw
  default: "0"
  hide: ${ 'none' if user_phase_noise else 'part' }
- id: interference_start
  label: Interferer Starts
  category: Interference
  dtype: real
  default: "0"
  hide: ${ 'none' if interference_start else 'part' }
- id: interference_stop
  label: Interferer Stops
  category: Interference
  dtype: real
  default: "1"
  hide: ${ 'none' if interference_stop != 1 else 'part' }
- id: gain_step_db
  label: Gain Step (dB)
  category: Radios
  dtype: real
  default: "0"
  hide: ${ 'none' if gain_step_db else 'part' }
- id: gain_step_at
  label: Gain Steps At
  category: Radios
  dtype: real
  default: "0.5"
  hide: ${ 'none' if gain_step_db else 'part' }
- id: gain_step_antennas
  label: Stepping Antennas
  category: Radios
  dtype: int_vector
  default: "[]"
  hide: ${ 'none' if gain_step_antennas else 'part' }
- id: swapped_antennas
  label: I/Q Swapped On
  category: Radios
  dtype: int_vector
  default: "[]"
  hide: ${ 'none' if swapped_antennas else 'part' }
- id: antenna_offsets
  label: Antenna Offsets
  category: Radios
  dtype: raw
  default: "0"
  hide: ${ 'none' if antenna_offsets else 'part' }
- id: iq_gain_db
  label: IQ Gain (dB)
  category: Radios
  dtype: raw
  default: "0"
  hide: ${ 'none' if iq_gain_db else 'part' }
- id: iq_phase_degrees
  label: IQ Phase (degrees)
  category: Radios
  dtype: raw
  default: "0"
  hide: ${ 'none' if iq_phase_degrees else 'part' }
- id: phase_noise
  label: Phase Noise
  category: Radios
  dtype: real
  default: "0"
  hide: ${ 'none' if phase_noise else 'part' }

value: >-
  ${ dict(carrier_offset=carrier_offset, user_offsets=user_offsets, clock_ppm=clock_ppm, user_delays=user_delays,
  user_gains_db=user_gains_db, absent_users=absent_users, antenna_delays=antenna_delays, dead_antennas=dead_antennas,
  noisy_antennas=noisy_antennas, noisy_db=noisy_db, clipped_antennas=clipped_antennas, clip_db=clip_db, dc_db=dc_db,
  tone_db=tone_db, tone_frequency=tone_frequency, interference_db=interference_db,
  saturation_db=saturation_db, user_phase_noise=user_phase_noise, interference_start=interference_start,
  interference_stop=interference_stop, gain_step_db=gain_step_db, gain_step_at=gain_step_at,
  gain_step_antennas=gain_step_antennas, swapped_antennas=swapped_antennas, antenna_offsets=antenna_offsets,
  iq_gain_db=iq_gain_db, iq_phase_degrees=iq_phase_degrees, phase_noise=phase_noise) }

asserts:
- ${ all(index >= 0 for index in (*absent_users, *dead_antennas, *noisy_antennas, *clipped_antennas)) }
- ${ all(index >= 0 for index in (*gain_step_antennas, *swapped_antennas)) }
- ${ 0 <= interference_start <= interference_stop <= 1 and 0 <= gain_step_at <= 1 }

templates:
  var_make: |-
    self.${id} = ${id} = dict(
        carrier_offset=${carrier_offset},
        user_offsets=${user_offsets},
        clock_ppm=${clock_ppm},
        user_delays=${user_delays},
        user_gains_db=${user_gains_db},
        saturation_db=${saturation_db},
        absent_users=${absent_users},
        antenna_delays=${antenna_delays},
        dead_antennas=${dead_antennas},
        noisy_antennas=${noisy_antennas},
        noisy_db=${noisy_db},
        clipped_antennas=${clipped_antennas},
        clip_db=${clip_db},
        dc_db=${dc_db},
        tone_db=${tone_db},
        tone_frequency=${tone_frequency},
        interference_db=${interference_db},
        user_phase_noise=${user_phase_noise},
        interference_start=${interference_start},
        interference_stop=${interference_stop},
        gain_step_db=${gain_step_db},
        gain_step_at=${gain_step_at},
        gain_step_antennas=${gain_step_antennas},
        swapped_antennas=${swapped_antennas},
        antenna_offsets=${antenna_offsets},
        iq_gain_db=${iq_gain_db},
        iq_phase_degrees=${iq_phase_degrees},
        phase_noise=${phase_noise})

documentation: |-
  What goes wrong on a real rig. Put this variable's ID in the Faults field of a Simulated Uplink or a MIMO Channel.
  Users and antennas count from 0. Levels are in dB over the signal at an antenna; None turns one off.

  Parameters:
    Carrier Offset: common to all users, in subcarriers.
    User Offsets: each user's own, in subcarriers: a list, or a span over which the users are spread.
    Clock Drift (ppm): of the sample clocks: one for all users, or a list.
    User Delays, Antenna Delays: in samples: a list, or the largest.
    User Gains (dB): a list, or a span.
    Amplifier Saturation (dB): where the users' amplifiers saturate, over their mean power.
    Absent Users: those that send nothing.
    Dead Antennas: those that deliver nothing.
    Noisy Antennas, Their Extra Noise (dB): those with more noise than the rest.
    Clipped Antennas, Their Limit (dB): those that saturate, and where, over the root mean square.
    DC (dB): a constant on every antenna.
    Tone (dB), Tone Frequency: a spur, and its frequency in subcarriers.
    Interferer (dB): wideband noise from one direction.
    Interferer Starts, Interferer Stops: the part of each frame in which it is on, from 0 to 1.
    Gain Step (dB), Gain Steps At, Stepping Antennas: a change of gain from that part of each frame on; [] is all.
    I/Q Swapped On: the antennas whose I and Q are swapped.
    Antenna Offsets: each antenna's own carrier offset, in subcarriers: a list, or the largest.
    IQ Gain (dB), IQ Phase (degrees): the antennas' imbalance: one for all, or a list.
    Phase Noise, User Phase Noise: the linewidth of the array's oscillator, and of each user's, in subcarriers.

file_format: 1
