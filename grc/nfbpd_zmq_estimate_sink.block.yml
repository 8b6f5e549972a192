id: nfbpd_zmq_estimate_sink
label: ZMQ Estimate Sink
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
  default: 'True'
  options: ['False', 'True']
  option_labels: [Connect, Bind]
  hide: part
- id: wait_s
  label: Wait for Subscriber (s)
  dtype: real
  default: '0'
  hide: part
- id: paths_only
  label: Send
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: [Channel and paths, Paths only]
  hide: ${ 'none' if paths_only else 'part' }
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
- label: estimates
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
asserts:
- ${ address.startswith(('tcp://', 'ipc://')) }
- ${ wait_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.zmq_estimate_sink(
        ${config},
        address=${address},
        lossless=${lossless},
        bind=${bind},
        wait_s=${wait_s},
        curve_key=${curve_key},
        curve_peers=${curve_peers},
        paths_only=${paths_only},
        combiner=nfbpd.companion.combiner(${config}))
documentation: |-
  Sends each estimate as one ZMQ message in the nfbpd wire format.

  Input estimates: one item is one estimate, M x N, tagged frame_info.

  Address: tcp://HOST:PORT or ipc://PATH.
  Mode: must be the same on both ends. Live drops when behind; lossless holds the sender back.
  Wait for Subscriber: how long the first item is held back.
  Send: paths alone take about a kilobyte. ZMQ Estimate Source rebuilds the channel from them.
  CURVE: a .key_secret file from "nfbpd keygen", and a list of .key files to trust. Without a key, anyone who reaches the address can use it.
file_format: 1
