id: nfbpd_switch_driver
label: Switch Driver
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
  default: ''
  hide: ${ 'none' if address else 'part' }
- id: queue_depth
  label: Queue Depth
  dtype: int
  default: '2'
- id: lead_s
  label: Lead (s)
  dtype: real
  default: '0.004'
- id: bank
  label: GPIO Bank
  dtype: string
  default: 'FP0'
- id: mask
  label: GPIO Mask
  dtype: int
  default: '0xFF'
- id: first_sample
  label: First Sample
  dtype: raw
  default: 'None'
  hide: part
- id: delay_samples
  label: Switch Delay (samples)
  dtype: int
  default: '0'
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
- label: chain
  domain: stream
  dtype: complex
- id: timing
  domain: message
  optional: true
- id: combiner
  domain: message
  optional: true
outputs:
- id: command
  domain: message
  optional: true
- id: applied
  domain: message
  optional: true
asserts:
- ${ not address or address.startswith(('tcp://', 'ipc://')) }
- ${ min(queue_depth, lead_s, delay_samples) >= 0 }
- ${ mask > 0 }
templates:
  imports: from gnuradio import nfbpd
  make: |-
    nfbpd.switch_driver(
        ${config},
        nfbpd.companion.combiner(${config}),
        address=${address},
        first_sample=${first_sample},
        lead_s=${lead_s},
        queue_depth=${queue_depth},
        delay_samples=${delay_samples},
        bank=${bank},
        mask=${mask},
        curve_key=${curve_key},
        curve_peers=${curve_peers})
documentation: |-
  Turns the pilot schedule into timed commands for the array's switch. It has not met a radio.

  Input chain: any RF chain's samples, whose rx_time tags give the radio's time.
  Input timing: from the IQ Receiver. The schedule then follows the users' frame.
  Output command: a timed GPIO write for each setting, for a USRP block's command port.

  Input combiner: from the Channel Estimator, to aim the beams of a table with one RF chain.
  Output applied: for the IQ Receiver's combiner input, when those beams change.
  Address: publish each frame's switching times here, for a controller.
  Queue Depth: how many commands may wait in the radio: 2 on a B210. With 0 there are none, and the dwell may be short.
  Lead: by how much the radio may be ahead of its samples here.
  GPIO Bank, GPIO Mask: the pins. They get the slot, or with a beam table and one RF chain the beam's index.
  First Sample: where a frame begins, on the radio's clock. None is the config's Switch Start, or 0.
  Switch Delay: from a command until the array obeys it.
file_format: 1
