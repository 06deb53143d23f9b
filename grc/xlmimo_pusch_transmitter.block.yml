id: xlmimo_pusch_transmitter
label: PUSCH Transmitter
category: "[XL-MIMO]/5G NR"
flags: [python]

parameters:
- id: cell
  label: Cell
  dtype: raw
  default: cell
  hide: part
- id: rnti
  label: RNTI
  dtype: int
  default: "17921"
- id: amplitude
  label: Amplitude
  dtype: real
  default: "0.2"
- id: pad
  label: Pad Short PDUs
  dtype: bool
  default: "False"
  options: ["False", "True"]
  option_labels: ["No", "Yes"]
  hide: ${ 'none' if pad else 'part' }
- id: clock
  label: Clock
  dtype: raw
  default: None
  hide: ${ 'part' if clock is None else 'none' }
- id: len_tag_key
  label: Length Tag Key
  dtype: string
  default: packet_len
  hide: part

inputs:
- id: payloads
  domain: message

outputs:
- label: port
  domain: stream
  dtype: complex
  multiplicity: ${ dict(sorted((g.rnti, g.antenna_ports) for s in cell.schedule for g in s)).get(rnti, 1) }

asserts:
- ${ rnti in [grant.rnti for grants in cell.schedule for grant in grants] }
- ${ amplitude >= 0 }
- ${ len(len_tag_key) > 0 }

templates:
  imports: from gnuradio import xlmimo
  make: |-
    xlmimo.pusch_transmitter(
        cell=${cell},
        rnti=${rnti},
        amplitude=${amplitude},
        pad=${pad},
        clock=${clock},
        len_tag_key=${len_tag_key})
  callbacks:
  - set_amplitude(${amplitude})

documentation: |-
  One UE of a 5G NR cell. Each PDU goes in the UE's next grant for new data, and a scheduled retransmission repeats it.

  Inputs:
    payloads: PDUs of grant.tbs // 8 bytes. Any other is dropped, logged and counted.

  Outputs:
    port: one for each antenna port, with a packet for each slot from slot 0 on, tagged slot. Slots without a grant are
      silent. The stream pauses while there is nothing to send.

  Parameters:
    Cell: the ID of an NR Cell.
    RNTI: which UE of its schedule this is.
    Amplitude: root mean square of a layer's samples. May change while running.
    Pad Short PDUs: fill them up with zeros.
    Clock: for a radio, a function that gives its time in seconds, such as
      lambda: self.usrp.get_time_now().get_real_secs(). Silent slots are then left out, and each of the others has a
      tx_time, with slot 0 at time 0.
    Length Tag Key: the tag that gives each packet's length.

file_format: 1
