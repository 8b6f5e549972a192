"""Position error against its Cramér-Rao bound, and how often the 95% intervals hold the truth."""

import common
import numpy as np
from arrays import source
from helpers import ROOT, change, frames
from truth import covered, pairs

from nfbpd_core import ChannelModel, SystemConfig, load_config, make_estimator
from nfbpd_core.config import pilot_mask
from nfbpd_core.model.array import array_of
from nfbpd_core.model.whitening import Whitener

SNR_DB, TRIALS = 5, 200
LINE, PANEL = SystemConfig(), SystemConfig(array_shape=(16, 16), carrier_hz=28e9, bandwidth_hz=1e9)
RADIO = load_config(ROOT / "examples/radio.toml")
ARRAYS = {
    "Line of 256, 100 GHz": (LINE, (3, 10, 30), (10, 30)),
    "16 x 16 panel, 28 GHz": (PANEL, (1, 3, 10), (2, 10)),
    "radio.toml: 8 x 8": (RADIO, (0.5, 2, 7), (2, 60)),
}


def point(azimuth, elevation, distance):
    level = np.cos(elevation)
    return distance * np.array(
        [level * np.cos(azimuth), level * np.sin(azimuth), np.sin(elevation)]
    )


def bound_m(config, place):
    """The root of the bound's trace over x, y and z, by finite differences of the plain formula.

    Gain, phase and delay are unknown too, so the distance comes from curvature alone.
    """
    channel, pilots = source(config, *place), pilot_mask(config)
    offsets = (config.frequencies_hz / config.carrier_hz - 1)[:, None]
    columns, moves = [channel, 1j * channel, 1j * offsets * channel], []
    for axis in (0, 1, 2) if array_of(config).rank > 1 else (0, 2):
        step = 1e-7 * np.eye(3)[axis]
        columns.append(source(config, *place + step) - source(config, *place - step))
        moves.append(point(*place + step) - point(*place - step))
    heard = (np.array(columns)[:, pilots] @ Whitener(config, None).matrix.T).reshape(
        len(columns), -1
    )
    noise = np.mean(np.abs(channel) ** 2) / 10 ** (SNR_DB / 10)
    factor = np.linalg.qr(np.hstack([heard.real, heard.imag]).T, mode="r")
    return np.sqrt(noise / 2) * np.linalg.norm(np.transpose(moves) @ np.linalg.inv(factor)[3:])


def error_m(config, place, track):
    """That 68% of the frames stay within. An infinite distance is an infinite error."""
    estimator, errors = make_estimator("bpd-refined", config, track=track), []
    for trial in frames(config, TRIALS, trace=source(config, *place), snr_db=SNR_DB):
        path = estimator.estimate(trial.observations).paths[0]
        seen = array_of(config).point_m(path.angle_rad, path.elevation_rad, path.distance_m)
        errors.append(np.nan_to_num(np.linalg.norm(seen - point(*place)), nan=np.inf))
    return np.sort(errors)[int(0.68 * TRIALS)]


def coverage(config, model, track):
    """The four shares, and that of the frames in which a path's track number changed."""
    estimator, hits, changes = make_estimator("bpd-refined", config, track=track), [], []
    for seed in range(10):
        estimator.reset()
        numbers = {}
        for trial in frames(config, 30, model=model, snr_db=SNR_DB, seed=seed):
            for path, truth in pairs(
                config, estimator.estimate(trial.observations).paths, trial.paths
            ):
                hits.append(covered(config, path, truth))
                name = np.float32(truth.power)  # which stays as it moves
                changes.append(numbers.get(name, path.track_id) != path.track_id)
                numbers[name] = path.track_id
    return *np.mean(hits, axis=0), np.mean(changes)


common.print_machine()
print("One source: distance; then error cold, its bound, and error tracked, in metres")
for name, (config, distances, _) in ARRAYS.items():
    for distance in distances:
        place = np.array([0.5, 0.2 * (config is not LINE), distance])
        cold, tracked = (error_m(config, place, track) for track in (False, True))
        print(f"{name:24}{distance:5g}{cold:10.3g}{bound_m(config, place):10.3g}{tracked:10.3g}")
print("Six paths: intervals that hold azimuth, elevation, delay and distance; numbers changed")
for name, (config, _, span) in ARRAYS.items():
    for motion_m in (None, 0.01, 0.05):
        model = ChannelModel(distance_m=span)
        model = model if motion_m is None else change(model, motion_m=motion_m, turnover=0)
        shares = coverage(config, model, motion_m is not None)
        print(f"{name:24}{motion_m or 'cold':>6}" + "".join(f"{each:8.1%}" for each in shares))
