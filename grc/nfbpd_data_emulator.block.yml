id: nfbpd_data_emulator
label: Data Emulator
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: users
  label: Users
  dtype: int
  default: '1'
- id: seed
  label: Seed
  dtype: int
  default: '0'
  hide: part
inputs:
- label: truth
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
outputs:
- label: data
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
asserts:
- ${ 1 <= users <= 64 }
- ${ seed >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.data_emulator(
        ${config},
        users=${users},
        seed=${seed})
documentation: |-
  Simulates one OFDM symbol of QPSK data a frame, sent by all users at once.

  Input truth: the Channel Emulator's true channels, whose tags give the noise.
  Output data: what the antennas receive, M x N, tagged frame_info.

  Users: as in the Channel Emulator.
file_format: 1
