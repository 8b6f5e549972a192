id: nfbpd_zmq_estimate_source
label: ZMQ Estimate Source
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
  default: tcp://127.0.0.1:5556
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
- id: users
  label: Only Users
  dtype: int_vector
  default: '[]'
  hide: ${ 'none' if users else 'part' }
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
- label: estimates
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
asserts:
- ${ address.startswith(('tcp://', 'ipc://')) }
- ${ not (lossless and users) }
- ${ all(0 <= user < 65536 for user in users) }
- ${ idle_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.zmq_estimate_source(
        ${config},
        address=${address},
        lossless=${lossless},
        bind=${bind},
        users=${users},
        idle_s=${idle_s},
        curve_key=${curve_key},
        curve_peers=${curve_peers},
        combiner=nfbpd.companion.combiner(${config}))
documentation: |-
  Receives estimates in the nfbpd wire format. A malformed message is counted, explained once and skipped.

  Output estimates: one item is one estimate, M x N, tagged frame_info.

  Address: tcp://HOST:PORT or ipc://PATH.
  Mode: must be the same on both ends. Live drops when behind; lossless holds the sender back.
  Only Users: those to subscribe to, in live mode. Empty is all.
  End When Idle: ends the flowgraph once messages have come and then ceased; 0 never does.
  CURVE: a .key_secret file from "nfbpd keygen", and a list of .key files to trust. Without a key, anyone who reaches the address can use it.
file_format: 1
