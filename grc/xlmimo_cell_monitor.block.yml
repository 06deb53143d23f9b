id: xlmimo_cell_monitor
label: QT GUI NR Cell Monitor
category: "[XL-MIMO]/5G NR"
flags: [python]

parameters:
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  hide: part

inputs:
- domain: message
  id: stats

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.cell_monitor()
    ${gui_hint() % f'self.{id}.qwidget()'}

documentation: |-
  A table of the last two seconds, with a row for each RNTI: its SINR, in how many of its grants it was heard, the
  share of its blocks that no transmission delivered, and its timing and frequency offset.

  Inputs:
    stats: from a PUSCH Receiver.

  Parameters:
    GUI Hint: where the table goes in the window.

file_format: 1
