id: nfbpd_emulated_radio
label: Emulated Radio
flags: [python, throttle]
parameters:
- id: config
  label: System Config
  dtype: raw
  default: config
  hide: part
- id: snr_db
  label: SNR (dB)
  dtype: real
  default: '5'
- id: beams
  label: Beam Address
  dtype: string
  default: 'tcp://127.0.0.1:5557'
- id: switch
  label: Switch Address
  dtype: string
  default: ''
  hide: ${ 'none' if switch else 'part' }
- id: trace
  label: Trace File
  dtype: file_open
  default: ''
  hide: ${ 'none' if trace else 'part' }
- id: aim
  label: Combiner Address
  dtype: string
  default: ''
  hide: ${ 'none' if aim else 'part' }
- id: aim_lag
  label: Combiner Lag (frames)
  dtype: int
  default: '2'
  hide: ${ 'part' if aim else 'all' }
- id: seed
  label: Seed
  dtype: int
  default: '0'
  hide: part
- id: model
  label: Channel Model
  dtype: raw
  default: 'None'
  hide: part
- id: frequency_offset
  label: Frequency Offset (subcarriers)
  category: Faults
  dtype: real
  default: '0.2'
  hide: part
- id: clock_ppm
  label: Clock Offset (ppm)
  category: Faults
  dtype: real
  default: '15'
  hide: part
- id: settling
  label: Settling (samples)
  category: Faults
  dtype: int
  default: '0'
  hide: part
- id: start
  label: Late Start (samples)
  category: Faults
  dtype: int
  default: '1000'
  hide: part
- id: overflow
  label: Overflow (1/frame)
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: crystal_ppm
  label: Users' Crystals (ppm)
  category: Faults
  dtype: real_vector
  default: '[]'
  hide: part
- id: linewidth_hz
  label: Linewidth (Hz)
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: switch_late
  label: Switch Late (samples)
  category: Faults
  dtype: int
  default: '0'
  hide: part
- id: switch_ppm
  label: Switch Clock (ppm)
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: slot_jitter
  label: Slot Jitter (samples)
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: impairments
  label: Impairments
  category: Faults
  dtype: raw
  default: 'None'
  hide: part
inputs:
- label: user
  domain: stream
  dtype: complex
  multiplicity: ${ config.num_users }
outputs:
- label: chain
  domain: stream
  dtype: complex
  multiplicity: ${ config.num_rf_chains }
asserts:
- ${ not aim or aim.startswith(('tcp://', 'ipc://')) }
- ${ 0 <= aim_lag <= 100 }
- ${ -100 <= snr_db <= 300 }
- ${ abs(clock_ppm) <= 200 }
- ${ min(seed, settling, start, linewidth_hz, slot_jitter) >= 0 }
- ${ len(crystal_ppm) in (0, 1, config.num_users) }
- ${ 0 <= overflow <= 1 }
templates:
  imports: |-
    from gnuradio import nfbpd
    import nfbpd_core
  make: |-
    nfbpd.emulated_radio(
        ${config},
        nfbpd.companion.combiner(${config}),
        snr_db=${snr_db},
        beams=${beams},
        switch=${switch},
        trace=${trace},
        seed=${seed},
        aim=${aim},
        aim_lag=${aim_lag},
        model=${model},
        impairments=${impairments},
        faults=nfbpd_core.RadioFaults(frequency_offset=${frequency_offset}, clock_ppm=${clock_ppm}, settling=${settling}, start=${start}, overflow=${overflow}, crystal_ppm=${crystal_ppm}, linewidth_hz=${linewidth_hz}, switch_late=${switch_late}, switch_ppm=${switch_ppm}, slot_jitter=${slot_jitter}))
  callbacks:
  - set_snr_db(${snr_db})
documentation: |-
  A simulated radio and phased array. It follows the pilot schedule, and for the data the newest beams that it has been sent.

  Inputs: each user's samples. Outputs: each RF chain's, with rx_time tags as from UHD.

  SNR: per antenna, for a transmitter's amplitude of 1. It can change while running.
  Beam Address: that of a live ZMQ Beam Sink. If it is empty, data comes through slot 0's combiner.
  Switch Address: that of a Switch Driver, whose start of the frame the array takes up.
  Channel Model: such as nfbpd_core.ChannelModel(num_paths=2, distance_m=(10, 11)). None is six paths that fit the cyclic prefix.
  Settling: after each switch of the array, its phases are random for this long.
  Overflow: the chance in each frame that a run of samples is lost.
  Users' Crystals: by how much each is fast, such as [2, -1.5]. That moves its carrier, and with free timing its clock.
  Linewidth: of each user's oscillator.
  Switch Late, Switch Clock: by how much the array's switch is late, and its clock slow.
  Slot Jitter: each slot gets any phase, and a delay of up to so much either way.
  Impairments: such as nfbpd_core.Impairments(adc_bits=4).
  Combiner Address: that of a ZMQ Combiner Sink, whose combiners it uses so many frames after they come.
file_format: 1
