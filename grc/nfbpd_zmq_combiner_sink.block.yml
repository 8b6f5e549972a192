id: nfbpd_zmq_combiner_sink
label: ZMQ Combiner Sink
flags: [python]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: address
  label: Address
  dtype: string
  default: 'tcp://127.0.0.1:5559'
- id: bind
  label: Role
  dtype: bool
  default: 'True'
  options: ['False', 'True']
  option_labels: [Connect, Bind]
  hide: part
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
inputs:
- id: combiner
  domain: message
asserts:
- ${ address.startswith(('tcp://', 'ipc://')) }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.zmq_combiner_sink(
        ${config},
        address=${address},
        bind=${bind},
        curve_key=${curve_key},
        curve_peers=${curve_peers})
documentation: |-
  Publishes the next combiner for the array, so that the pilots are aimed where the users' channels are most uncertain.

  Input combiner: from the Channel Estimator.

  Address and CURVE: as in ZMQ Slot Source. It is always live. Give the address to the array's controller, or to an emulator's Combiner Address.
file_format: 1
