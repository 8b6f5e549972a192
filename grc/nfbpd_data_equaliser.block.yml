id: nfbpd_data_equaliser
label: Data Equaliser
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: print_s
  label: Print Every (s)
  dtype: real
  default: '1'
- id: files
  label: Output Files
  dtype: raw
  default: '[]'
  hide: ${ 'none' if files else 'part' }
- id: overwrite
  label: Overwrite
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: part
inputs:
- label: data
  domain: stream
  dtype: complex
  vlen: ${ max(config.data_symbols, 1) * config.num_subcarriers * config.num_rf_chains }
outputs:
- label: symbols
  domain: stream
  dtype: complex
  optional: true
- label: bytes
  domain: stream
  dtype: byte
  optional: true
asserts:
- ${ config.data_symbols > config.num_users }
- ${ print_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.data_equaliser(
        ${config},
        print_s=${print_s},
        files=${files},
        overwrite=${overwrite})
documentation: |-
  Separates the users' data symbols, and measures their EVM and error rate. The config's Data Symbols must be more than its Users.

  Input data: from the IQ Receiver.
  Outputs symbols and bytes: one user after another, each from a frame_info tag with its user and evm_db. For the bytes alone, connect symbols to a Null Sink.

  Print Every: each user's EVM and error rate; 0 never prints.
  Output Files: a list of names, one for each user. Each is written once all of that user's file has come.
file_format: 1
