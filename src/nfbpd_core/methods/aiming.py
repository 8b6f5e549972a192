"""Aimed pilots: a combiner whose rows point where the users' channels are most uncertain.

Each aimed row is matched to a random draw of the error that the estimators expect in the next
frame. So the rows share out their gain as the error is shared out, and no two are alike.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..config import SystemConfig, check_config
from ..model.combiner import beams_of, nearest_phases, unit_rows, varied_combiner
from .base import Method, Uncertainty
from .refined.path_errors import warm_path_errors

_AIMED_SHARE = 0.75  # of the rows, at most; the others find new paths
# Of an aimed row's power. It keeps a slot's rows apart, so that whitening amplifies no noise.
_DITHER = 0.1


def aim_combiner(config: SystemConfig, estimators: Iterable[Any]) -> np.ndarray:
    """The next combiner (P, N_RF, N) for these users' estimators, which should have `track=True`.

    It has the config's `combiner_bits` and wiring, or beams of its `beam_table`. The less the
    estimators know, the more of its rows are random. Call it between their frames.
    """
    check_config(config)
    if not isinstance(estimators, Iterable):
        raise ValueError("estimators must be a list, with one estimator for each user")
    known = []
    for estimator in estimators:
        if not hasattr(estimator, "estimate"):
            raise ValueError(f"estimators holds a {type(estimator).__name__}, not an estimator")
        if isinstance(estimator, Method) and estimator.config.num_antennas != config.num_antennas:
            raise ValueError(
                f"an estimator is for {estimator.config.num_antennas} antennas, but the config "
                f"has {config.num_antennas}"
            )
        known.append(estimator.uncertainty() if isinstance(estimator, Method) else Uncertainty())
    return aim(config, known, max((each.frames for each in known), default=0))


def aim(config: SystemConfig, users: Sequence[Uncertainty], version: int) -> np.ndarray:
    """The same from each user's uncertainty. The `version` seeds all that is random."""
    combiner, (slots, chains, _) = varied_combiner(config, version), config.combiner_shape
    share = _AIMED_SHARE * sum(each.confidence for each in users) / max(len(users), 1)
    count = round(share * slots * chains)
    if not count or (combiner != 0).sum(axis=2).max() == 1:
        return combiner
    rng = np.random.default_rng([config.combiner_seed, version])
    # Evenly over the slots, and in turn over the chains.
    order = np.arange(slots * chains)[:count]
    slot = rng.permutation(slots)[order % slots]
    chain = (order // slots + order % slots) % chains
    wanted = unit_rows(
        sum(each.confidence**0.5 * each.draw(rng, count) for each in users if each.draw)
    )
    if (beams := beams_of(config)) is not None:
        _choose_beams(combiner, slot, chain, wanted, beams)
        return combiner
    rows = combiner[slot, chain]
    sizes, random = np.sqrt(rows.real**2 + rows.imag**2), unit_rows(rows)
    wanted = unit_rows(wanted.conj() * (sizes > 0)) + np.float32(_DITHER**0.5) * random
    combiner[slot, chain] = sizes * nearest_phases(wanted, config.combiner_bits) + 0.0
    return combiner


def warm_aiming() -> None:
    """Compile or load the kernels now, and not while an array waits for its next combiner."""
    warm_path_errors()
    nearest_phases(np.ones(1), 1)


def _choose_beams(
    combiner: np.ndarray, slot: np.ndarray, chain: np.ndarray, wanted: np.ndarray, beams: np.ndarray
) -> None:
    """Give these rows the `beams` (N_RF, any, N) that hear most of the `wanted` channels."""
    for at, own, channel in zip(slot, chain, wanted, strict=True):
        rows = unit_rows(beams[own])
        others = unit_rows(np.delete(combiner[at], own, axis=0))
        is_new = (np.abs(rows @ others.conj().T) < 0.9).all(axis=1)
        if is_new.any():
            combiner[at, own] = beams[own, np.argmax(np.abs(rows @ channel) * is_new)]
