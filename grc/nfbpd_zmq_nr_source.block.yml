id: nfbpd_zmq_nr_source
label: ZMQ NR Source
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
- id: content
  label: Content
  dtype: string
  default: grids
  options: [grids, estimates]
  option_labels: [Resource grids, SRS estimates]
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
- label: slots
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_rf_chains }
asserts:
- ${ len(config.srs) > 0 }
- ${ address.startswith(('tcp://', 'ipc://')) }
- ${ idle_s >= 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.zmq_nr_source(
        ${config},
        address=${address},
        content=${content},
        combiner=nfbpd.companion.combiner(${config}),
        lossless=${lossless},
        bind=${bind},
        idle_s=${idle_s},
        curve_key=${curve_key},
        curve_peers=${curve_peers})
documentation: |-
  Receives what a 5G stack has demodulated, and gives the slots of the config's SRS resources. A message holds one NR slot after the numbers of its radio frame and slot, or several in a row without numbers.

  Output slots: one item is one slot, M x RF chains, tagged slot_info. It carries all users.

  Content: resource grids as srsRAN writes them, or SRS estimates as OpenAirInterface does.
  Address, Mode and CURVE: as in ZMQ Slot Source.
  End When Idle: ends the flowgraph once messages have come and then ceased; 0 never does.
file_format: 1
