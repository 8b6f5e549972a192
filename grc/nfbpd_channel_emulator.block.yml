id: nfbpd_channel_emulator
label: Channel Emulator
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
- id: users
  label: Users
  dtype: int
  default: '1'
- id: rate_hz
  label: Frames/s per User
  dtype: real
  default: '20'
- id: frames
  label: Frames
  dtype: int
  default: '0'
  hide: ${ 'none' if frames else 'part' }
- id: trace
  label: Trace File
  dtype: file_open
  default: ''
  hide: ${ 'none' if trace else 'part' }
- id: axes
  label: Trace Axes
  dtype: string
  default: ''
  hide: ${ 'part' if trace else 'all' }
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
- id: num_paths
  label: Paths
  category: Model
  dtype: int
  default: '6'
  hide: ${ 'all' if trace else 'part' }
- id: distance_m
  label: Distances (m)
  category: Model
  dtype: real_vector
  default: (10, 30)
  hide: ${ 'all' if trace else 'part' }
- id: gains
  label: Gains
  category: Model
  dtype: string
  default: flat
  options: [flat, independent]
  hide: ${ 'all' if trace else 'part' }
- id: motion_m
  label: Motion (m/frame)
  category: Model
  dtype: real
  default: '0.01'
  hide: ${ 'all' if trace else 'part' }
- id: turnover
  label: Turnover (1/frame)
  category: Model
  dtype: real
  default: '0.02'
  hide: ${ 'all' if trace else 'part' }
- id: elevation_rad
  label: Elevations (rad)
  category: Model
  dtype: real_vector
  default: (-0.785, 0.785)
  hide: ${ 'all' if trace else 'part' }
- id: spreading
  label: Spreading
  category: Model
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if trace else 'part' }
- id: rays
  label: Rays a Path
  category: Model
  dtype: int
  default: '1'
  hide: ${ 'all' if trace else 'part' }
- id: angle_spread_rad
  label: Angle Spread (rad)
  category: Model
  dtype: real
  default: '0.035'
  hide: ${ 'all' if trace or rays == 1 else 'part' }
- id: delay_spread_s
  label: Delay Spread (s)
  category: Model
  dtype: real
  default: 1e-9
  hide: ${ 'all' if trace or rays == 1 else 'part' }
- id: phase_walk_deg
  label: Phase Walk (deg/slot)
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: phase_step_deg
  label: Phase Step (deg/slot)
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: timing_offset_s
  label: Timing Offset (s)
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: loss
  label: Slot Loss
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: duplicate
  label: Slot Duplication
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: reorder
  label: Slot Reordering
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: corrupt
  label: Slots with NaN
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: straggle
  label: Slots a Frame Late
  category: Faults
  dtype: real
  default: '0'
  hide: part
- id: doppler_deg
  label: Doppler (deg/slot)
  category: Hardware
  dtype: real
  default: '0'
  hide: part
- id: spurs
  label: Spurs
  category: Hardware
  dtype: int
  default: '0'
  hide: part
- id: spur_db
  label: Spur Level (dB)
  category: Hardware
  dtype: real
  default: '30'
  hide: part
- id: carrier_leak_db
  label: Carrier Leak (dB)
  category: Hardware
  dtype: raw
  default: 'None'
  hide: part
- id: bursts
  label: Bursts a Frame
  category: Hardware
  dtype: int
  default: '0'
  hide: part
- id: burst_db
  label: Burst Level (dB)
  category: Hardware
  dtype: real
  default: '20'
  hide: part
- id: noisy_chain_db
  label: Noisy Chain (dB)
  category: Hardware
  dtype: raw
  default: 'None'
  hide: part
- id: interferer_db
  label: Interferer (dB)
  category: Hardware
  dtype: raw
  default: 'None'
  hide: part
- id: antenna_error_deg
  label: Antenna Errors (deg)
  category: Hardware
  dtype: real
  default: '0'
  hide: part
- id: dead_antennas
  label: Dead Antennas
  category: Hardware
  dtype: int
  default: '0'
  hide: part
- id: passband_ripple_db
  label: Passband Ripple (dB)
  category: Hardware
  dtype: real
  default: '0'
  hide: part
- id: chain_phase_deg
  label: Chain Phases (deg)
  category: Hardware
  dtype: real
  default: '0'
  hide: part
- id: chain_skew_s
  label: Chain Skew (s)
  category: Hardware
  dtype: real
  default: '0'
  hide: part
- id: adc_bits
  label: ADC Bits
  category: Hardware
  dtype: int
  default: '0'
  hide: part
- id: iq_image_db
  label: IQ Image (dB)
  category: Hardware
  dtype: raw
  default: 'None'
  hide: part
outputs:
- label: slots
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_rf_chains }
- label: truth
  domain: stream
  dtype: complex
  vlen: ${ config.num_subcarriers * config.num_antennas }
  optional: true
asserts:
- ${ not aim or aim.startswith(('tcp://', 'ipc://')) }
- ${ 0 <= aim_lag <= 100 }
- ${ -100 <= snr_db <= 300 }
- ${ 1 <= users <= 64 }
- ${ rate_hz >= 0 }
- ${ frames >= 0 }
- ${ seed >= 0 }
- ${ 1 <= num_paths <= 256 }
- ${ 1 <= rays and num_paths * rays <= 4096 }
- ${ angle_spread_rad >= 0 and delay_spread_s >= 0 }
- ${ len(distance_m) == 2 and 0 < distance_m[0] <= distance_m[1] }
- ${ gains in ('flat', 'independent') }
- ${ motion_m >= 0 }
- ${ min(phase_walk_deg, doppler_deg, spurs, bursts, antenna_error_deg, dead_antennas, passband_ripple_db, chain_phase_deg, chain_skew_s, adc_bits) >= 0 }
- ${ 0 <= min(turnover, loss, duplicate, reorder, corrupt, straggle) }
- ${ max(turnover, loss, duplicate, reorder, corrupt, straggle) <= 1 }
templates:
  imports: |-
    from gnuradio import nfbpd
    import nfbpd_core
  make: |-
    nfbpd.channel_emulator(
        ${config},
        nfbpd.companion.combiner(${config}),
        snr_db=${snr_db},
        users=${users},
        rate_hz=${rate_hz},
        frames=${frames},
        trace=${trace},
        axes=${axes},
        seed=${seed},
        aim=${aim},
        aim_lag=${aim_lag},
        model=nfbpd_core.ChannelModel(num_paths=${num_paths}, distance_m=${distance_m}, gains=${gains}, motion_m=${motion_m}, turnover=${turnover}, elevation_rad=${elevation_rad}, spreading=${spreading}, rays=${rays}, angle_spread_rad=${angle_spread_rad}, delay_spread_s=${delay_spread_s}),
        impairments=nfbpd_core.Impairments(phase_walk_deg=${phase_walk_deg}, phase_step_deg=${phase_step_deg}, timing_offset_s=${timing_offset_s}, doppler_deg=${doppler_deg}, spurs=${spurs}, spur_db=${spur_db}, carrier_leak_db=${carrier_leak_db}, bursts=${bursts}, burst_db=${burst_db}, noisy_chain_db=${noisy_chain_db}, interferer_db=${interferer_db}, antenna_error_deg=${antenna_error_deg}, dead_antennas=${dead_antennas}, passband_ripple_db=${passband_ripple_db}, chain_phase_deg=${chain_phase_deg}, chain_skew_s=${chain_skew_s}, adc_bits=${adc_bits}, iq_image_db=${iq_image_db}),
        faults=nfbpd_core.LinkFaults(loss=${loss}, duplicate=${duplicate}, reorder=${reorder}, corrupt=${corrupt}, straggle=${straggle}))
  callbacks:
  - set_snr_db(${snr_db})
documentation: |-
  A simulated front end: the paper's channel model, or a trace file, through the combiner with noise.

  Output slots: one item is one slot, M x RF chains, tagged slot_info.
  Output truth: one item is one frame's true channel, M x N, tagged frame_info.

  SNR: per antenna, before the combiner. It can change while running.
  Frames/s per User: 0 runs free. Frames: 0 is endless.
  Trace Axes: such as "antenna,subcarrier", "sionna" or "quadriga". Empty infers them.
  Turnover: the chance in each frame that a path is replaced; 1 draws a new channel.
  Rays a Path: above 1, each path is a cluster with these spreads.
  Elevations: unused by a line. Spreading: waves fall as 1 / distance along the array.
  Slot faults: each is a chance per slot.
  Hardware: levels are over the user's signal, and None is off. 0 ADC bits is an ideal converter.
  Combiner Address: that of a ZMQ Combiner Sink, whose combiners it uses so many frames after they come.
file_format: 1
