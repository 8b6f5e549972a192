"""`bpd-refined` on the emulator's faulty hardware: error, the honesty of its report, and time."""

import common
import numpy as np
from helpers import TABLE_2, change, db, frames

from nfbpd_core import Impairments, make_estimator, nmse

TRIALS, LEARNING, RADIOS, SEED = 30, 40, 3, 2026
PANEL, SPREAD = change(TABLE_2, array_shape=(16, 16)), change(TABLE_2, pilots="qpsk")
CHAINS = {"chain_phase_deg": 180, "chain_skew_s": 30e-12}
ALL = {"antenna_error_deg": 45, "passband_ripple_db": 1, **CHAINS}
NO_SETTING = {
    "clean": {},
    "3 spurs": {"spurs": 3},
    "carrier leak": {"carrier_leak_db": 30},
    "2 bursts": {"bursts": 2},
    "noisy chain": {"noisy_chain_db": 10},
    "interferer": {"interferer_db": 10},
    "Doppler": {"doppler_deg": 5},
}
LEFT_ALONE = {
    **{f"{bits}-bit ADCs": {"adc_bits": bits} for bits in (1, 2, 3, 4)},
    **{f"IQ image at {level} dB": {"iq_image_db": level} for level in (-30, -20)},
    "antennas 5 degrees": {"antenna_error_deg": 5},
    "antennas 15 degrees": {"antenna_error_deg": 15},
    "antennas, any phase": {"antenna_error_deg": 360},
    "passband": {"passband_ripple_db": 1},
    "chains": CHAINS,
}
LEARNT = {
    "perfect": {},
    "antennas 15 degrees": {"antenna_error_deg": 15},
    "antennas 45 degrees": {"antenna_error_deg": 45},
    "antennas, any phase": {"antenna_error_deg": 360},
    "passband": {"passband_ripple_db": 1},
    "chains": CHAINS,
    "all three": ALL,
}


def measure(config, faults, seed=SEED, learning=0, count=TRIALS, model=None):
    """After `learning` frames: NMSE, the share foreseen and G a frame; and G while learning."""
    impairments = Impairments(**faults)
    trials = frames(config, learning + count, seed=seed, model=model, impairments=impairments)
    estimator, found = make_estimator("bpd-refined", config, track=model is not None), []

    def cost(part):
        observations = [trial.observations for trial in part]
        return common.cost_in_g(lambda each: found.append(estimator.estimate(each)), observations)

    early = cost(trials[:learning]) if learning else 0.0
    late, found = cost(trials[learning:]), found[learning:]
    errors = [nmse(e.channel, t.channel) for e, t in zip(found, trials[learning:], strict=True)]
    misses = np.abs(db(errors) - [each.predicted_nmse_db for each in found])
    return np.array([np.mean(errors), np.mean(misses <= common.HONEST_DB), late, early])


def show(name, *results):
    cells = (
        f"{db(r[0]):7.1f}{r[1]:6.0%}{r[2]:6.2f}" + f"{r[3]:6.1f}" * bool(r[3]) for r in results
    )
    print(f"{name:28}", *cells, flush=True)


if __name__ == "__main__":
    common.print_machine()
    print("no setting, cold: NMSE, foreseen and G for the line, then the panel")
    for name, faults in NO_SETTING.items():
        show(name, *(measure(config, faults) for config in (TABLE_2, PANEL)))
    print("not corrected, with QPSK pilots")
    for name, faults in LEFT_ALONE.items():
        show(name, measure(SPREAD, faults))
    print("self_calibrate, cold: the same, and G while learning")
    for name, faults in LEARNT.items():
        configs = (change(config, self_calibrate=True) for config in (TABLE_2, PANEL))
        runs = [
            [measure(c, faults, SEED + radio, LEARNING) for radio in range(RADIOS)] for c in configs
        ]
        show(name, *np.mean(runs, axis=1))
    print("tracked, moving")
    for name, on, faults in (("off", False, {}), ("perfect", True, {}), ("all three", True, ALL)):
        config = change(TABLE_2, self_calibrate=on)
        show(name, measure(config, faults, SEED, LEARNING, 600, common.MOVING))
