id: nfbpd_monitor
label: QT GUI Monitor
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: gui_hint
  label: GUI Hint
  dtype: gui_hint
  default: ''
  hide: part
inputs:
- label: estimates
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
- label: truth
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
  optional: true
- label: symbols
  domain: stream
  dtype: complex
  optional: true
- domain: message
  id: iq
  optional: true
asserts:
- ${ config.num_subcarriers >= 1 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.monitor(
        ${config})
    <% used = {each.sink_port.key for each in id._param.parent_flowgraph.connections
               if each.enabled and each.sink_block.name == id} %>\
    % if '2' in used and '1' not in used:
    self.connect(self.${id}.no_truth(), (self.${id}, 1))
    % endif
    ${gui_hint() % ('self.%s.qwidget()' % id)}
documentation: |-
  Shows all users' paths in metres with their trails and errors, one user's channel over delay and angle, predicted NMSE and SNR over time, and each user's rate, latency, drops, poor fits and EVM. It never holds its inputs back.

  Input estimates: M x N, tagged frame_info. It is all that is needed.
  Input truth: the emulator's true channels, to draw beside the estimates.
  Input symbols: equalised data, for a constellation and the EVM.
  Message iq: the IQ Receiver's, to show its lock and the switch's timing also while it gives no frame.

  Leave the GUI Hint empty, and it takes all the room below the other widgets.
file_format: 1
