id: nfbpd_path_map
label: QT GUI Path Map
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: user
  label: User
  dtype: int
  default: '0'
- id: max_distance_m
  label: Top of Map (m)
  dtype: real
  default: '40'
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
asserts:
- ${ 0 <= user < 65536 }
- ${ max_distance_m > 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.path_map(
        ${config},
        user=${user},
        max_distance_m=${max_distance_m})
    ${gui_hint() % ('self.%s.qwidget()' % id)}
documentation: |-
  Shows one user's estimated and true paths by angle and distance. It draws on a timer, so it never slows the stream.

  Inputs estimates and truth: M x N, tagged frame_info. With no truth, connect the estimates to both.

  Top of Map: paths from further away are drawn there.
file_format: 1
