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
- id: combiner
  label: Combiner File
  dtype: file_open
  default: ''
  hide: ${ 'none' if combiner else 'part' }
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
- id: antenna_spacing_m
  label: Antenna Spacing (m)
  category: Hardware
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'part' }
- id: pilots
  label: Pilots
  category: Hardware
  dtype: string
  default: ones
  options: [ones, zadoff-chu, qpsk]
  hide: ${ 'all' if file else 'part' }
- id: fft_order
  label: Subcarrier Order
  category: Hardware
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: [Ascending, FFT]
  hide: ${ 'all' if file else 'part' }
- id: subcarrier_grid
  label: Subcarrier Grid
  category: Hardware
  dtype: string
  default: centred
  options: [centred, fft, from-carrier]
  hide: ${ 'all' if file else 'part' }
- id: guard_subcarriers
  label: Guard Subcarriers
  category: Hardware
  dtype: int_vector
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
  hide: ${ 'all' if file else 'part' }
- id: dead_rf_chains
  label: Dead RF Chains
  category: Hardware
  dtype: raw
  default: ()
  hide: ${ 'all' if file else 'part' }
- id: self_calibrate
  label: Self-Calibrate
  category: Hardware
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if file else 'part' }
- id: correct_slot_phase
  label: Correct Slot Phase
  category: Hardware
  dtype: bool
  default: 'False'
  options: ['False', 'True']
  option_labels: ['No', 'Yes']
  hide: ${ 'all' if file else 'part' }
- id: array_shape
  label: Panel (rows, columns)
  category: Array
  dtype: raw
  default: None
  hide: ${ 'all' if file else 'none' if array_shape else 'part' }
- id: antenna_positions_m
  label: Positions File (m)
  category: Array
  dtype: file_open
  default: ''
  hide: ${ 'all' if file else 'none' if antenna_positions_m else 'part' }
- id: antenna_groups
  label: Groups File
  category: Array
  dtype: file_open
  default: ''
  hide: ${ 'all' if file else 'part' }
- id: combiner_layout
  label: Combiner Layout
  category: Array
  dtype: string
  default: full
  options: [full, subarrays, digital, dft]
  hide: ${ 'all' if file else 'part' }
- id: beam_split
  label: Beam Split
  category: Array
  dtype: bool
  default: 'True'
  options: ['True', 'False']
  option_labels: ['Yes', 'No']
  hide: ${ 'all' if file else 'part' }
- id: num_users
  label: Users K
  category: IQ
  dtype: int
  default: '1'
  hide: ${ 'all' if file else 'part' }
- id: cyclic_prefix
  label: Cyclic Prefix (samples)
  category: IQ
  dtype: raw
  default: 'None'
  hide: ${ 'all' if file else 'part' }
- id: data_symbols
  label: Data Symbols
  category: IQ
  dtype: int
  default: '0'
  hide: ${ 'all' if file else 'part' }
- id: modulation
  label: Modulation
  category: IQ
  dtype: string
  default: 'qpsk'
  options: [qpsk, 16qam, 64qam]
  hide: ${ 'all' if file else 'part' }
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
        combiner=${combiner},
        combiner_seed=${combiner_seed},
        combiner_bits=${combiner_bits},
        antenna_spacing_m=${antenna_spacing_m},
        pilots=${pilots},
        fft_order=${fft_order},
        subcarrier_grid=${subcarrier_grid},
        guard_subcarriers=${guard_subcarriers},
        dc_subcarriers=${dc_subcarriers},
        pilot_comb=${pilot_comb},
        pilot_comb_offset=${pilot_comb_offset},
        min_delay_s=${min_delay_s},
        calibration=${calibration},
        dead_rf_chains=${dead_rf_chains},
        self_calibrate=${self_calibrate},
        correct_slot_phase=${correct_slot_phase},
        array_shape=${array_shape},
        antenna_positions_m=${antenna_positions_m},
        antenna_groups=${antenna_groups},
        combiner_layout=${combiner_layout},
        beam_split=${beam_split},
        num_users=${num_users},
        cyclic_prefix=${cyclic_prefix},
        data_symbols=${data_symbols},
        modulation=${modulation})
documentation: |-
  The base station and its pilots, typed once. The other blocks refer to it as "config", which works whatever its ID. Give a second one's ID to the blocks that are to use it.
  In a hier block, use a Parameter with the ID config and the value nfbpd.system_config() in place of this block.

  Config File: a TOML file that replaces the fields here, as the command's --config. Files may be named relative to the flowgraph.
  Calibration File: from `nfbpd calibrate`, or each antenna's complex gain. Self-Calibrate learns the errors that remain.
  Combiner File: an array (P, RF chains, N), real or complex. Empty is the seeded random one.
  Antenna Spacing: None is half the carrier's wavelength.
  Subcarrier Grid: "fft" keeps a subcarrier on the carrier when M is odd; "from-carrier" starts the band there, as QuaDRiGa does.
  Pilots: a name, or a file of symbols (M) or (P, M).
  Guard, DC and comb: subcarriers without a pilot. Estimates still cover the band.
  Earliest Delay: where a comb's window of delays starts.
  Correct Slot Phase: remove an unknown common phase from each slot.
  Panel: such as (16, 16). None is a line. It sets the number of antennas, as a Positions File does.
  Positions File: N x 3 in metres; x is boresight, y horizontal and z up.
  Groups File: N integers. A path has its own gain in each group: a polarisation, or a panel with no phase lock.
  Combiner Layout: of the seeded combiner. Digital needs an RF chain for each antenna.
  Beam Split: No for channels whose array response is the carrier's at every subcarrier.
  Users: who send at once over IQ, and whom hybrid beams serve together.
  Cyclic Prefix: None is a quarter of M.
file_format: 1
