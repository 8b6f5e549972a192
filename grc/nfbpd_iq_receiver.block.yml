id: nfbpd_iq_receiver
label: IQ Receiver
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
inputs:
- label: chain
  domain: stream
  dtype: complex
  multiplicity: ${ config.num_rf_chains }
- id: combiner
  domain: message
  optional: true
outputs:
- label: slots
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_rf_chains }
- label: data
  domain: stream
  dtype: complex
  vlen: ${ max(config.data_symbols, 1) * config.num_subcarriers * config.num_rf_chains }
  optional: true
- id: timing
  domain: message
  optional: true
- id: iq
  domain: message
  optional: true
asserts:
- ${ config.cyclic_prefix != 0 or config.timing == 'free' }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.iq_receiver(
        ${config},
        nfbpd.companion.combiner(${config}))
documentation: |-
  Finds the frames in the samples, and corrects the offsets of frequency and clock. The config's Timing, or its SRS Resources, say how users send. It uses rx_time tags if there are any, and refuses an rx_rate that is not the config's.

  Inputs: the samples of each RF chain, at a rate of the config's bandwidth.
  Input combiner: when the array takes up another, as from the Switch Driver. A combiner tag on the first chain does the same.
  Output slots: one item is one slot, M x RF chains, tagged slot_info. It carries all users.
  Output data: one item is one frame's data symbols, for the Data Equaliser.
  Output timing: each measurement of the array's switch, for the Switch Driver.
  Output iq: the lock, the offsets and the switch's timing, for the Monitor.
file_format: 1
