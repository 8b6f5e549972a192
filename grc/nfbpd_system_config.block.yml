# Written by scripts/generate.py from the keys of SystemConfig.
id: nfbpd_system_config
label: System Config
flags: [show_id, python]
parameters:
- id: file
  label: Config File (TOML)
  dtype: file_open
  default: ''
  hide: ${ 'none' if file else 'part' }
- id: num_antennas
  label: Antennas N
  dtype: int
  default: '256'
  hide: ${ 'all' if file or array_shape or antenna_positions_m else 'none' }
- id: num_rf_chains
  label: RF Chains
  dtype: int
  default: '4'
  hide: ${ 'all' if file else 'none' }
- id: num_subcarriers
  label: Subcarriers M
  dtype: int
  default: '256'
  hide: ${ 'all' if file else 'none' }
- id: num_slots
  label: Pilot Slots P
  dtype: int
  default: '32'
  hide: ${ 'all' if file else 'none' }
- id: carrier_hz
  label: Carrier (Hz)
  dtype: real
  default: 100e9
  hide: ${ 'all' if file else 'none' }
- id: bandwidth_hz
  label: Bandwidth (Hz)
  dtype: real
  default: 10e9
  hide: ${ 'all' if file else 'none' }
- id: antenna_spacing_m
  label: Antenna Spacing (m)
  category: Array
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if antenna_spacing_m else 'part' }
- id: pilots
  label: Pilots
  category: Hardware
  dtype: string
  default: ones
  options:
  - ones
  - zadoff-chu
  - qpsk
  hide: ${ 'all' if file else 'part' }
- id: fft_order
  label: FFT Order
  category: Hardware
  dtype: bool
  default: 'False'
  options:
  - 'False'
  - 'True'
  option_labels:
  - 'No'
  - 'Yes'
  hide: ${ 'all' if file else 'part' }
- id: guard_subcarriers
  label: Guard Subcarriers
  category: Hardware
  dtype: raw
  default: (0, 0)
  hide: ${ 'all' if file else 'part' }
- id: dc_subcarriers
  label: DC Subcarriers
  category: Hardware
  dtype: int
  default: '0'
  hide: ${ 'all' if file else 'part' }
- id: pilot_comb
  label: Pilot Comb
  category: Hardware
  dtype: int
  default: '1'
  hide: ${ 'all' if file else 'part' }
- id: pilot_comb_offset
  label: Pilot Comb Offset
  category: Hardware
  dtype: int
  default: '0'
  hide: ${ 'all' if file else 'part' }
- id: min_delay_s
  label: Earliest Delay (s)
  category: Hardware
  dtype: real
  default: '0'
  hide: ${ 'all' if file else 'part' }
- id: calibration
  label: Calibration File
  category: Hardware
  dtype: file_open
  default: ''
  hide: ${ 'all' if file else 'none' if calibration else 'part' }
- id: dead_rf_chains
  label: Dead RF Chains
  category: Hardware
  dtype: raw
  default: ()
  hide: ${ 'all' if file else 'part' }
- id: correct_slot_phase
  label: Correct Slot Phase
  category: Hardware
  dtype: bool
  default: 'False'
  options:
  - 'False'
  - 'True'
  option_labels:
  - 'No'
  - 'Yes'
  hide: ${ 'all' if file else 'part' }
- id: combiner_seed
  label: Combiner Seed
  category: Hardware
  dtype: int
  default: '0'
  hide: ${ 'all' if file else 'part' }
- id: combiner_bits
  label: Phase Shifter Bits
  category: Hardware
  dtype: int
  default: '1'
  hide: ${ 'all' if file else 'part' }
- id: antenna_positions_m
  label: Positions File (m)
  category: Array
  dtype: file_open
  default: ''
  hide: ${ 'all' if file else 'none' if antenna_positions_m else 'part' }
- id: array_shape
  label: Panel (rows, columns)
  category: Array
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if array_shape else 'part' }
- id: antenna_groups
  label: Groups File
  category: Array
  dtype: file_open
  default: ''
  hide: ${ 'all' if file else 'none' if antenna_groups else 'part' }
- id: combiner_layout
  label: Combiner Layout
  category: Array
  dtype: string
  default: full
  options:
  - full
  - subarrays
  - digital
  - dft
  hide: ${ 'all' if file else 'part' }
- id: beam_split
  label: Beam Split
  category: Array
  dtype: bool
  default: 'True'
  options:
  - 'False'
  - 'True'
  option_labels:
  - 'No'
  - 'Yes'
  hide: ${ 'all' if file else 'part' }
- id: subcarrier_grid
  label: Subcarrier Grid
  category: Hardware
  dtype: string
  default: centred
  options:
  - centred
  - fft
  - from-carrier
  hide: ${ 'all' if file else 'part' }
- id: self_calibrate
  label: Self-Calibrate
  category: Hardware
  dtype: bool
  default: 'False'
  options:
  - 'False'
  - 'True'
  option_labels:
  - 'No'
  - 'Yes'
  hide: ${ 'all' if file else 'part' }
- id: passband
  label: Passband File
  category: Hardware
  dtype: file_open
  default: ''
  hide: ${ 'all' if file else 'none' if passband else 'part' }
- id: chain_gains
  label: Chain Gains File
  category: Hardware
  dtype: file_open
  default: ''
  hide: ${ 'all' if file else 'none' if chain_gains else 'part' }
- id: chain_skews_s
  label: Chain Skews (s)
  category: Hardware
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if chain_skews_s else 'part' }
- id: cyclic_prefix
  label: Cyclic Prefix (samples)
  category: IQ
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if cyclic_prefix else 'part' }
- id: data_symbols
  label: Data Symbols
  category: IQ
  dtype: int
  default: '0'
  hide: ${ 'all' if file else 'part' }
- id: num_users
  label: Users K
  category: IQ
  dtype: int
  default: '1'
  hide: ${ 'all' if file else 'part' }
- id: modulation
  label: Modulation
  category: IQ
  dtype: string
  default: qpsk
  options:
  - qpsk
  - 16qam
  - 64qam
  hide: ${ 'all' if file else 'part' }
- id: timing
  label: Timing
  category: IQ
  dtype: string
  default: shared
  options:
  - shared
  - free
  hide: ${ 'all' if file else 'part' }
- id: dwell_samples
  label: Dwell (samples)
  category: IQ
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if dwell_samples else 'part' }
- id: settling_samples
  label: Settling (samples)
  category: IQ
  dtype: int
  default: '0'
  hide: ${ 'all' if file else 'part' }
- id: switch_start_sample
  label: Switch Start (sample)
  category: IQ
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if switch_start_sample else 'part' }
- id: correct_slot_timing
  label: Correct Slot Timing
  category: Hardware
  dtype: bool
  default: 'False'
  options:
  - 'False'
  - 'True'
  option_labels:
  - 'No'
  - 'Yes'
  hide: ${ 'all' if file else 'part' }
- id: sector_deg
  label: Sector (degrees)
  category: Array
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if sector_deg else 'part' }
- id: beam_table
  label: Beam Table File
  category: Array
  dtype: file_open
  default: ''
  hide: ${ 'all' if file else 'none' if beam_table else 'part' }
- id: swap_iq
  label: Swap I and Q
  category: IQ
  dtype: bool
  default: 'False'
  options:
  - 'False'
  - 'True'
  option_labels:
  - 'No'
  - 'Yes'
  hide: ${ 'all' if file else 'part' }
- id: combiner_cycle
  label: Combiner Cycle
  category: Hardware
  dtype: int
  default: '1'
  hide: ${ 'all' if file else 'part' }
- id: nr_resource_blocks
  label: NR Resource Blocks
  category: IQ
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if nr_resource_blocks else 'part' }
- id: srs
  label: SRS Resources
  category: IQ
  dtype: raw
  default: ()
  hide: ${ 'all' if file else 'part' }
- id: combiner
  label: Combiner File
  dtype: file_open
  default: ''
  hide: ${ 'none' if combiner else 'part' }
value: ${ nfbpd.companion.value(locals(), globals()) }
asserts:
- ${ nfbpd.companion.check(locals()) }
templates:
  imports: |-
    from gnuradio import nfbpd
    nfbpd.exit_on_failure()
  var_make: |-
    <%
        import os
        graph = id._param.parent_flowgraph
        folder = os.path.dirname(os.path.abspath(graph.grc_file_path or 'unsaved'))
        named = [each.name for each in graph.iter_enabled_blocks() if each.key == 'nfbpd_system_config']
        is_taken = any(each.name == 'config' for each in graph.iter_enabled_blocks())
    %>\
    ${'self.config = config = ' * (not is_taken and min(named, default='') == id)}self.${id} = ${id} = nfbpd.companion.load(
        __file__,
        ${repr(folder)},
        file=${file},
        num_antennas=${num_antennas},
        num_rf_chains=${num_rf_chains},
        num_subcarriers=${num_subcarriers},
        num_slots=${num_slots},
        carrier_hz=${carrier_hz},
        bandwidth_hz=${bandwidth_hz},
        antenna_spacing_m=${antenna_spacing_m},
        pilots=${pilots},
        fft_order=${fft_order},
        guard_subcarriers=${guard_subcarriers},
        dc_subcarriers=${dc_subcarriers},
        pilot_comb=${pilot_comb},
        pilot_comb_offset=${pilot_comb_offset},
        min_delay_s=${min_delay_s},
        calibration=${calibration},
        dead_rf_chains=${dead_rf_chains},
        correct_slot_phase=${correct_slot_phase},
        combiner_seed=${combiner_seed},
        combiner_bits=${combiner_bits},
        antenna_positions_m=${antenna_positions_m},
        array_shape=${array_shape},
        antenna_groups=${antenna_groups},
        combiner_layout=${combiner_layout},
        beam_split=${beam_split},
        subcarrier_grid=${subcarrier_grid},
        self_calibrate=${self_calibrate},
        passband=${passband},
        chain_gains=${chain_gains},
        chain_skews_s=${chain_skews_s},
        cyclic_prefix=${cyclic_prefix},
        data_symbols=${data_symbols},
        num_users=${num_users},
        modulation=${modulation},
        timing=${timing},
        dwell_samples=${dwell_samples},
        settling_samples=${settling_samples},
        switch_start_sample=${switch_start_sample},
        correct_slot_timing=${correct_slot_timing},
        sector_deg=${sector_deg},
        beam_table=${beam_table},
        swap_iq=${swap_iq},
        combiner_cycle=${combiner_cycle},
        nr_resource_blocks=${nr_resource_blocks},
        srs=${srs},
        combiner=${combiner})
documentation: |-
  The base station and its pilots, typed once. The other blocks refer to it as "config", which works whatever its ID. Give a second one's ID to the blocks that are to use it.
  In a hier block, use a Parameter with the ID config and the value nfbpd.system_config() in place of this block.

  Config File: a TOML file that replaces the fields here, as the command's --config. Files may be named relative to the flowgraph.
  Combiner File: an array (P, RF chains, N) or several, real or complex. Empty is the seeded random one.
  Antennas N: N, the antennas.
  RF Chains: N_RF, the receivers behind the antennas.
  Subcarriers M: M; subcarrier m, counted from 0, is at f_c + (m / M - 1/2) B.
  Pilot Slots P: P, the pilot slots in a frame.
  Carrier (Hz): f_c, the frequency on the air.
  Bandwidth (Hz): B, which is also the sample rate.
  Antenna Spacing (m): d, from 0.01 to 16 wavelengths.
  Pilots: a name, or symbols of one magnitude: (M) or (P, M) with 0 where there is no pilot, or only those that are sent.
  FFT Order: slots, pilots and estimates list the carrier first, as after numpy.fft.ifftshift.
  Guard Subcarriers: subcarriers without a pilot at each edge: one count, or low and high.
  DC Subcarriers: subcarriers without a pilot, from m = M // 2 - count // 2 on.
  Pilot Comb: a pilot on every this many subcarriers.
  Pilot Comb Offset: the comb's first subcarrier.
  Earliest Delay (s): the earliest delay of a path, which resolves a comb's delay aliases.
  Calibration File: each antenna's complex gain, (N); or a file from `nfbpd calibrate`, which also sets passband, chain_gains and chain_skews_s.
  Dead RF Chains: indices of RF chains to ignore, such as 1,3.
  Correct Slot Phase: remove an unknown common phase from each slot.
  Combiner Seed: seeds the combiner that is used when none is given, and QPSK pilots.
  Phase Shifter Bits: the seeded combiner's phase resolution; 1 gives the paper's random signs.
  Positions File (m): (N, 3) for any array; x is boresight, y horizontal and z up.
  Panel (rows, columns): rows and columns of a panel, such as 16,16.
  Groups File: (N) integers; a path has its own gain in each group: a polarisation, or a panel with no phase lock.
  Combiner Layout: the seeded combiner's wiring.
  Beam Split: the steering vector follows frequency; most simulators use the carrier's everywhere.
  Subcarrier Grid: fft keeps subcarrier M // 2 on the carrier when M is odd; from-carrier has f_c + m B / M, as in QuaDRiGa.
  Self-Calibrate: learn the errors of antennas, passband and RF chains from the traffic.
  Passband File: the complex gain of all antennas at each row of a slot, (M).
  Chain Gains File: each RF chain's complex gain at the middle of the band, (N_RF).
  Chain Skews (s): each RF chain's delay, such as 0,12e-12,-8e-12,3e-12.
  Cyclic Prefix (samples): samples before each OFDM symbol.
  Data Symbols: OFDM symbols after a frame's pilots.
  Users K: K, who send at once over IQ, and whom hybrid beams serve together.
  Modulation: of the data symbols.
  Timing: shared: users and array start each frame on one trigger. free: users repeat one period with no trigger, and the array switches on the receiver's clock.
  Dwell (samples): with free timing, how long the array holds each slot's setting.
  Settling (samples): how much of each dwell's start is unusable.
  Switch Start (sample): with free timing, a sample at which slot 0's setting begins; with srs, radio frame 0.
  Correct Slot Timing: remove a phase and a delay of any size from each slot, as when each has its own capture.
  Sector (degrees): the half-widths in azimuth and elevation that paths can come from, such as 60,30.
  Beam Table File: (beams, N): the only weights that the array can take; the seeded combiner sweeps them.
  Swap I and Q: the radio's samples have them swapped, or a mirrored spectrum.
  Combiner Cycle: the seeded combiner has so many versions, and frame f uses version f modulo this.
  NR Resource Blocks: with srs, the width of the NR carrier.
  SRS Resources: a table for each NR sounding resource, whose ports are the users; as text, such as 'c_srs=13 comb=4; c_srs=13 comb=4 comb_offset=1'.
file_format: 1
