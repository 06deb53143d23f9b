id: variable_xlmimo_cell
label: NR Cell
category: "[XL-MIMO]/5G NR"
flags: [show_id, python]

parameters:
- id: origin
  label: From
  dtype: enum
  default: fields
  options: [fields, file]
  option_labels: [The fields below, A TOML file]
  hide: part
- id: path
  label: File
  dtype: file_open
  hide: ${ 'none' if origin == 'file' else 'all' }
- id: carrier
  label: Carrier
  dtype: ${ 'raw' if origin == 'fields' else 'string' }  # With a file, the IDs need not exist.
  default: carrier
  hide: ${ 'none' if origin == 'fields' else 'all' }
- id: schedule
  label: Schedule
  dtype: ${ 'raw' if origin == 'fields' else 'string' }  # With a file, the IDs need not exist.
  default: "[grant]"
  hide: ${ 'none' if origin == 'fields' else 'all' }

value: ${ xlmimo.load_cell(path) if origin == 'file' else xlmimo.Cell(carrier, schedule) }

asserts:
- ${ origin != 'file' or path != '' }

templates:
  imports: from gnuradio import xlmimo
  var_make: |-
    % if origin == 'file':
    self.${id} = ${id} = xlmimo.load_cell(${path})
    % else:
    self.${id} = ${id} = xlmimo.Cell(${carrier}, ${schedule})
    % endif

documentation: |-
  A carrier with a schedule of grants that repeats. Give it the ID "cell", which the other blocks expect. Expressions
  can use cell.carrier.sample_rate and cell.grants(slot). It cannot change while the flowgraph runs.

  Parameters:
    From: fields, or a TOML file.
    File: a cell file. Give its whole path: GRC and the running flowgraph may start in different folders.
    Carrier: the ID of an NR Carrier.
    Schedule: the IDs of every slot's NR Grants, as in [ue0, ue1]; or a list for each slot of a period that starts at
      slot 0, as in [[], [], [], [ue0], [ue0, ue1]]. xlmimo.assign_dmrs([ue0, ue1]) chooses their DM-RS ports and
      identities, for any number of UEs.

file_format: 1
