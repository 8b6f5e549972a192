id: nfbpd_zmq_beam_sink
label: ZMQ Beam Sink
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
  default: 'tcp://127.0.0.1:5557'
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
- id: bits
  label: Shifter Bits
  dtype: int
  default: '0'
- id: delay_lines
  label: Delays a Chain
  dtype: int
  default: '32'
- id: timeout_s
  label: Timeout (s)
  dtype: real
  default: '0.25'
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
- label: estimates
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
asserts:
- ${ address.startswith(('tcp://', 'ipc://')) }
- ${ 0 <= bits <= 16 }
- ${ delay_lines >= 0 }
- ${ timeout_s > 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.zmq_beam_sink(
        ${config},
        address=${address},
        lossless=${lossless},
        bind=${bind},
        bits=${bits},
        delay_lines=${delay_lines},
        timeout_s=${timeout_s},
        curve_key=${curve_key},
        curve_peers=${curve_peers},
        combiner=nfbpd.companion.combiner(${config}))
documentation: |-
  Makes beams for hybrid hardware from each frame's estimates, and sends them as one message: phase-shifter codes, time delays and a digital combiner.

  Input estimates: one item is one estimate, M x N, tagged frame_info. It waits for the config's number of Users.

  Address, Mode and CURVE: as in ZMQ Slot Source.
  Shifter Bits: 0 takes the config's Phase Shifter Bits.
  Delays a Chain: true time delays, each for a tile of antennas; 0 is none.
  Timeout: how long a frame waits for a missing user, once.
file_format: 1
