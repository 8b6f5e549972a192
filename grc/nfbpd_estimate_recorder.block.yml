id: nfbpd_estimate_recorder
label: Estimate Recorder
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: path
  label: Name
  dtype: file_save
  default: ''
- id: overwrite
  label: Overwrite
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
inputs:
- label: estimates
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
asserts:
- ${ len(path) > 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.estimate_recorder(
        ${config},
        path=${path},
        overwrite=${overwrite},
        combiner=nfbpd.companion.combiner(${config}))
documentation: |-
  Records estimates as SigMF, with their paths, the config and the combiner.

  Input estimates: M x N, tagged frame_info.

  Name: without an ending. "nfbpd export" turns the recording into .npy or .mat.
file_format: 1
