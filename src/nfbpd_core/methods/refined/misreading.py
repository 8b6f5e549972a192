"""Signs that shapes have fitted a frame that was sent under another config.

A free gain absorbs wrong pilots, and two half paths absorb a swapped band. Nothing is left in the
residual then, so only the paths' form gives it away.
"""

import math

import numpy as np

from ...estimate import Path
from ...whitening import Whitener

# The variance of a gain's power over its squared mean. Fading gives 1, and under this about once
# in a thousand paths at the fewest pilots.
_LEVEL, _FEWEST_PILOTS = 0.35, 24
_ONE_SIDED = 0.1  # of a path's power, in the other half of the band
_SHARE = 0.1  # of the power, for paths to count


def is_misread(whitener: Whitener, paths: list[Path], powers: np.ndarray, snr: float) -> bool:
    """`powers` are the paths' at each ascending subcarrier."""
    if not paths or whitener.num_pilots < _FEWEST_PILOTS:
        return False
    powers = powers * whitener.has_pilot
    totals = powers.sum(axis=1)
    no_delay = totals * [math.isnan(path.delay_s) for path in paths]
    if no_delay.sum() > totals.sum() / 2:
        # Wrong pilots turn a gain and do not fade it. Those that change with the slot average out.
        strong = powers[no_delay > _SHARE * no_delay.max()][:, whitener.has_pilot]
        if (strong.var(axis=1) < _LEVEL * strong.mean(axis=1) ** 2).any():
            return True
        if snr < 2 / whitener.config.num_slots < 0.5:
            return True
    upper = powers[:, powers.shape[1] // 2 :].sum(axis=1)
    sides = (totals[half < _ONE_SIDED * totals].sum() for half in (upper, totals - upper))
    return bool(min(sides) > _SHARE * totals.sum())
