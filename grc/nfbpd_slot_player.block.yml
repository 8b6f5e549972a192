id: nfbpd_slot_player
label: Slot Player
flags: [python, throttle]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: path
  label: Recording
  dtype: file_open
  default: ''
- id: rate_hz
  label: Frames/s per User
  dtype: real
  default: '0'
outputs:
- label: slots
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_rf_chains }
asserts:
- ${ len(path) > 0 }
- ${ rate_hz >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.slot_player(
        ${path},
        config=${config},
        rate_hz=${rate_hz})
documentation: |-
  Plays a SigMF recording of slots once, with their users, frames and losses.

  Output slots: one item is one slot, M x RF chains, tagged slot_info.

  Frames/s per User: 0 runs free.
file_format: 1
