id: nfbpd_beam_probe
label: Beam Probe
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: reference
  label: Perfect Knowledge Uses
  dtype: string
  default: zero-forcing
  options: [zero-forcing, maximum-ratio, mmse]
  hide: part
- id: report_s
  label: Print Every (s)
  dtype: real
  default: '1'
  hide: ${ 'none' if report_s else 'part' }
inputs:
- label: weights
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
- label: truth
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
outputs:
- label: gain
  domain: stream
  dtype: float
  vlen: ${ config.num_subcarriers }
  optional: true
- label: efficiency
  domain: stream
  dtype: float
  optional: true
asserts:
- ${ reference in ('zero-forcing', 'maximum-ratio', 'mmse') }
- ${ report_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.beam_probe(
        ${config},
        reference=${reference},
        report_s=${report_s})
documentation: |-
  Judges weights against the true channels of their frame.

  Inputs weights and truth: M x N.
  Output gain: M floats in dB against maximum ratio with perfect knowledge, lowest subcarrier first.
  Output efficiency: one user's bit/s/Hz while the others send. Connect gain too if you use it.

  Print Every: the means so far, and at the end; 0 never prints. For a Function Probe: gain_db, spectral_efficiency.
file_format: 1
