id: nfbpd_nmse_probe
label: NMSE Probe
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: report_s
  label: Print Every (s)
  dtype: real
  default: '1'
  hide: ${ 'none' if report_s else 'part' }
inputs:
- label: estimates
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
- label: truth
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
outputs:
- label: nmse
  domain: stream
  dtype: float
  optional: true
asserts:
- ${ report_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.nmse_probe(
        ${config},
        report_s=${report_s})
documentation: |-
  Compares each estimate with the true channel of the same user and frame.

  Inputs estimates and truth: M x N.
  Output nmse: in dB, one float an estimate.

  Print Every: the mean so far, and at the end; 0 never prints. For a Function Probe: nmse_db, rate_hz, latency_s.
file_format: 1
