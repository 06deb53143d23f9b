id: xlmimo_link_monitor
label: QT GUI Link Monitor
category: "[XL-MIMO]/Instruments"
flags: [python]

parameters:
- id: num_users
  label: Users
  dtype: int
  default: frame.num_users
- id: plots
  label: Plots
  dtype: raw
  default: None
  hide: part
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  hide: part

inputs:
- domain: message
  id: stats
- domain: message
  id: errors
  optional: true

asserts:
- ${ 1 <= num_users <= 512 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.link_monitor(num_users=${num_users}, plots=${plots})
    ${gui_hint() % f'self.{id}.qwidget()'}

documentation: |-
  A table of the last two seconds: each user's SINR and error rates, the share of vectors that fell back to a
  direct method, the iterations used and the frames missed.

  Inputs:
    stats: from an Uplink Receiver or a detector.
    errors (optional): from an Error Rate Sink.

  Parameters:
    Users: how many rows the table has.
    Plots: QT GUI Constellation Sinks to blank while no frames come, by their IDs, as in
      lambda: [self.user_0, self.user_1]; or None.
    GUI Hint: where the table goes in the window.

file_format: 1
