id: nfbpd_zmq_slot_sink
label: ZMQ Slot Sink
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
  default: tcp://127.0.0.1:5555
- id: lossless
  label: Mode
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: [Live (PUB/SUB), Lossless (PUSH/PULL)]
- id: bind
  label: Role
  dtype: bool
  default: 'True'
  options: ['False', 'True']
  option_labels: [Connect, Bind]
  hide: part
- id: wait_s
  label: Wait for Subscriber (s)
  dtype: real
  default: '10'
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
- label: slots
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_rf_chains }
asserts:
- ${ address.startswith(('tcp://', 'ipc://')) }
- ${ wait_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.zmq_slot_sink(
        ${config},
        address=${address},
        lossless=${lossless},
        bind=${bind},
        wait_s=${wait_s},
        curve_key=${curve_key},
        curve_peers=${curve_peers},
        combiner=nfbpd.companion.combiner(${config}))
documentation: |-
  Sends each slot as one ZMQ message in the nfbpd wire format.

  Input slots: one item is one slot, M x RF chains, tagged slot_info.

  Address: tcp://HOST:PORT or ipc://PATH.
  Mode: must be the same on both ends. Live drops when behind; lossless holds the sender back.
  Wait for Subscriber: how long the first item is held back.
  CURVE: a .key_secret file from "nfbpd keygen", and a list of .key files to trust. Without a key, anyone who reaches the address can use it.
file_format: 1
