"""Put your own estimator in one of the paper's sweeps. Writes results/snr-default.csv and .png."""

import numpy as np

from nfbpd_core.sweep import run_sweep


class Ridge:
    """Regularised least squares at each subcarrier."""

    def __init__(self, config, combiner):
        rows = combiner.reshape(-1, config.num_antennas)
        self._filter = np.linalg.solve(rows @ rows.conj().T + 0.3 * np.eye(len(rows)), rows).conj()

    def estimate(self, observations):
        by_subcarrier = observations.transpose(1, 0, 2).reshape(observations.shape[1], -1)
        return by_subcarrier @ self._filter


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
