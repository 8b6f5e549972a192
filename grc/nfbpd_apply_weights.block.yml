id: nfbpd_apply_weights
label: Apply Weights
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: direction
  label: Direction
  dtype: enum
  default: combine
  options: [combine, precode]
  option_labels: [Combine (uplink), Precode (downlink)]
- id: user
  label: User
  dtype: int
  default: '0'
inputs:
- label: data
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * (config.num_antennas if direction == 'combine' else 1) }
- label: weights
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
outputs:
- label: out
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * (config.num_antennas if direction == 'precode' else 1) }
asserts:
- ${ 0 <= user < 65536 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.apply_weights(
        ${config},
        user=${user},
        direction="${direction}")
documentation: |-
  Applies one user's weights to data, one OFDM symbol an item.

  Input data: antenna samples (M x N) to combine, or symbols (M) to precode.
  Input weights: from the Beamformer.
  Output: equalised symbols (M), or antenna samples (M x N).

  Data tagged frame_info waits for that frame's weights. Data that is never tagged uses the newest.
file_format: 1
