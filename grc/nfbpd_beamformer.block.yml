id: nfbpd_beamformer
label: Beamformer
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: mode
  label: Mode
  dtype: string
  default: maximum-ratio
  options: [maximum-ratio, zero-forcing, mmse, phase-only, delay-phase]
- id: users
  label: Users
  dtype: int
  default: '1'
- id: delay_lines
  label: Delay Lines
  dtype: int
  default: '32'
  hide: part
- id: timeout_s
  label: Timeout (s)
  dtype: real
  default: '0.25'
  hide: part
inputs:
- label: estimates
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
outputs:
- label: weights
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
asserts:
- ${ mode in ('maximum-ratio', 'zero-forcing', 'mmse', 'phase-only', 'delay-phase') }
- ${ 1 <= users <= 64 }
- ${ delay_lines >= 1 }
- ${ timeout_s > 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.beamformer(
        ${config},
        mode=${mode},
        users=${users},
        delay_lines=${delay_lines},
        timeout_s=${timeout_s})
  callbacks:
  - set_mode(${mode})
documentation: |-
  Turns the estimates of one frame into each user's weights.

  Input estimates: M x N, tagged frame_info, all users on one stream.
  Output weights: M x N, of unit norm at each subcarrier, applied as w^H y, tagged frame_info.

  Mode: it can change while running. Phase-only and delay-phase are what a hybrid front end can apply; they focus on the strongest path.
  Delay Lines: true time delays, for delay-phase.
  Timeout: how long a frame waits for a missing user, who is then not waited for until they return.
file_format: 1
