"""Your own estimator. In this folder, any command takes it as `--method own_estimator:Ridge`.

Run as a script, it joins one of the paper's sweeps, and writes results/snr-default.csv and .png.
"""

import numpy as np

from nfbpd_core import remove_pilots
from nfbpd_core.sweep import run_sweep


class Ridge:
    """Regularised least squares at each pilot, and sinc interpolation between the pilots."""

    def __init__(self, config, combiner):
        self._config = config
        rows = combiner.reshape(-1, config.num_antennas)
        gram = rows @ rows.conj().T
        loading = 0.3 * gram.diagonal().real.mean() * np.eye(len(rows))
        self._filter = np.linalg.solve(gram + loading, rows).conj()

        # The pilots tell delays apart over this span, from min_delay_s.
        span_s = config.num_subcarriers / config.bandwidth_hz / config.pilot_comb
        apart_hz = np.subtract.outer(config.frequencies_hz, config.frequencies_hz)
        phasors = np.exp(-2j * np.pi * apart_hz * (config.min_delay_s + span_s / 2))
        self._interpolator = (np.sinc(apart_hz * span_s) * phasors).astype(np.complex64)

    def estimate(self, observations):
        """From (P, M, N_RF) to the channel (M, N)."""
        by_subcarrier = np.hstack(remove_pilots(self._config, observations))
        return self._interpolator @ by_subcarrier @ self._filter


if __name__ == "__main__":
    rows = run_sweep(
        "snr",
        methods=["bpd", "ls"],
        estimators={"ridge": Ridge},
        points=[-5, 5, 15],
        trials=20,
        output="results",
    )
    for row in rows:
        print(f"{row.point:4g} dB  {row.method:6} {row.nmse_db:6.1f} dB")
