"""Why frames fit poorly: the likely difference between the sender's config and ours."""

import contextlib
import dataclasses
import logging
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..config import PILOT_NAMES, SystemConfig, user_config
from ..frames import Frame
from ..methods import ray_fitter

log = logging.getLogger("nfbpd")

_RAYS = 16
_IN_A_ROW = 3  # poor fits of one user, before their cause is sought
_PER_CHANGE_DB = 3.0  # that a setting must gain
_CLEAR_DB = -8.0  # the predicted NMSE of a reading that is believed
_WEAK_CHAIN = 0.3  # of the strongest's power: it may hear only noise
_WAIT_S = 3.0  # at the end, for an answer that is under way
_UNKNOWN = (
    "the channel may be dense or too weak, or the two ends may differ in pilots, combiner, "
    "calibration, fft_order or the antennas' places; self_calibrate learns errors of the hardware"
)


def silent_chains(config: SystemConfig, slot: np.ndarray) -> str:
    """Advice, if some RF chains of a slot (M, N_RF) give only zeros; else nothing."""
    if all(slot[len(slot) // 4].tolist()):
        return ""
    silent, dead = set(np.flatnonzero(~slot.any(axis=0)).tolist()), set(config.dead_rf_chains)
    if len(silent) == slot.shape[1] or silent <= dead:
        return ""
    return f"RF chains give only zeros; set dead_rf_chains = {sorted(silent | dead)}"


def _alternatives(config: SystemConfig, frame: Frame) -> Iterator[dict[str, Any]]:
    powers = np.nansum(np.abs(frame.observations[frame.present]) ** 2, axis=(0, 1), dtype=float)
    weak = set(np.flatnonzero(powers < _WEAK_CHAIN * powers.max()).tolist())
    if weak - set(config.dead_rf_chains):
        yield {"dead_rf_chains": sorted(weak.union(config.dead_rf_chains))}
    if config.srs_hops:  # the standard leaves the two ends nothing to disagree on
        return
    order = {"fft_order": not config.fft_order}
    pilots = [{"pilots": name} for name in PILOT_NAMES if name != config.pilots]
    yield order
    yield from pilots
    yield {"beam_split": not config.beam_split}
    if not config.correct_slot_phase:
        yield {"correct_slot_phase": True}
    yield from (order | each for each in pilots)


def _predicted_db(config: SystemConfig, combiner: Any, frame: Frame) -> float:
    observations = np.nan_to_num(frame.observations)
    combiner = combiner if frame.combiner is None else frame.combiner
    estimate = ray_fitter(config, combiner, _RAYS).estimate(observations, frame.present)
    is_ray = estimate.paths and np.isfinite(estimate.paths[0].delay_s)
    if not is_ray:
        return 0.0
    return -estimate.snr_db if np.isnan(estimate.predicted_nmse_db) else estimate.predicted_nmse_db


def likely_cause(
    config: SystemConfig, combiner: Any, frame: Frame, give_up: Callable[[], bool] = lambda: False
) -> str:
    """Read the frame again under each setting that the two ends could disagree on."""
    config, readings = user_config(config, frame.id.user), []
    for change in ({}, *_alternatives(config, frame)):
        if give_up():
            return _UNKNOWN
        with contextlib.suppress(ValueError):  # that setting does not go with the others
            level = _predicted_db(dataclasses.replace(config, **change), combiner, frame)
            readings.append((level + _PER_CHANGE_DB * len(change), change))
    level, change = min(readings, key=lambda each: each[0], default=(0.0, {}))
    if not (change and level < _CLEAR_DB):
        return _UNKNOWN
    keys = (f"{key} = {str(value).lower()}" for key, value in change.items())
    return f"the frame fits well with {' and '.join(keys)}; set that, or change the sender"


class FitWatch:
    """Warns once of a run of poor fits, from a thread so that no frame waits for it."""

    def __init__(self, config: SystemConfig, combiner: Any) -> None:
        self._system = config, combiner
        self._runs: dict[int, int] = {}
        self._thread: threading.Thread | None = None
        self._giving_up = threading.Event()

    def note(self, frame: Frame, poor_fit: bool) -> None:
        run = self._runs[frame.id.user] = (self._runs.get(frame.id.user, 0) + 1) * poor_fit
        if run >= _IN_A_ROW and self._thread is None:
            self._thread = threading.Thread(target=self._explain, args=[frame], daemon=True)
            self._thread.start()

    def finish(self) -> None:
        if self._thread:
            self._thread.join(_WAIT_S)
            self._giving_up.set()
            self._thread.join()

    def _explain(self, frame: Frame) -> None:
        cause = likely_cause(*self._system, frame, self._giving_up.is_set)
        log.warning("user %d's frames are poor fits: %s", frame.id.user, cause)
