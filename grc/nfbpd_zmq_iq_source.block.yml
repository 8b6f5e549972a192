id: nfbpd_zmq_iq_source
label: ZMQ IQ Source
flags: [python, throttle]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: address
  label: Address
  dtype: string
  default: 'tcp://127.0.0.1:5555'
- id: lossless
  label: Mode
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: [Live (PUB/SUB), Lossless (PUSH/PULL)]
- id: bind
  label: Role
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: [Connect, Bind]
  hide: part
- id: idle_s
  label: End When Idle (s)
  dtype: real
  default: '0'
  hide: ${ 'none' if idle_s else 'part' }
- id: curve_key
  label: CURVE Secret Key
  category: Security
  dtype: file_open
  default: ''
  hide: part
- id: curve_peers
  label: CURVE Peer Keys
  category: Security
  dtype: raw
  default: '[]'
  hide: part
outputs:
- label: chain
  domain: stream
  dtype: complex
  multiplicity: ${ config.num_rf_chains }
asserts:
- ${ address.startswith(('tcp://', 'ipc://')) }
- ${ idle_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.zmq_iq_source(
        ${config},
        address=${address},
        lossless=${lossless},
        bind=${bind},
        idle_s=${idle_s},
        curve_key=${curve_key},
        curve_peers=${curve_peers})
documentation: |-
  Receives samples in the nfbpd wire format, as "nfbpd hil --iq" sends them.

  Outputs: each RF chain's samples, with an rx_time tag at the start and after each gap.

  Address, Mode and CURVE: as in ZMQ Slot Source.
  End When Idle: ends the flowgraph once messages have come and then ceased; 0 never does.
file_format: 1
