"""Stands in for a radio: plays a waveform to a simulated array, and writes what its chains hear.

python stand_in_radio.py CONFIG.toml TX.cf32 CAPTURE.cf32
"""

import sys
from pathlib import Path

from gnuradio import blocks, gr, nfbpd

from nfbpd_core import ChannelModel, Impairments, RadioFaults, load_config

FRAMES, SAMPLE_BYTES = 100, 8

if len(sys.argv) != 4:
    sys.exit(__doc__)
config, sent, capture = load_config(sys.argv[1]), Path(sys.argv[2]), Path(sys.argv[3])
if capture.exists():
    sys.exit(f"{capture} exists")
radio = nfbpd.emulated_radio(
    config,
    snr_db=25,  # for an amplitude of 1; at 0.2, it is 11 dB
    model=ChannelModel(num_paths=3, turnover=0.1),
    impairments=Impairments(antenna_error_deg=20, chain_phase_deg=180),
    faults=RadioFaults(frequency_offset=0.2, clock_ppm=15, settling=8, start=1000),
)
top, interleave = gr.top_block(), blocks.interleave(SAMPLE_BYTES)
repeated = blocks.file_source(SAMPLE_BYTES, str(sent), True)
top.connect(
    repeated, blocks.head(SAMPLE_BYTES, FRAMES * sent.stat().st_size // SAMPLE_BYTES), radio
)
for chain in range(config.num_rf_chains):
    top.connect((radio, chain), (interleave, chain))
top.connect(interleave, blocks.file_sink(SAMPLE_BYTES, str(capture)))
top.run()
print(f"wrote {capture}")
