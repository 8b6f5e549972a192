"""Gives the tests and the emulator other random numbers, in every process. See conftest.py."""

import contextlib
import os
import sys

_FIXED = "nfbpd_core.model", "nfbpd_core.methods", "nfbpd_core.iq"  # their seeds are constants


def _reseeded(seed=None):
    is_fixed = sys._getframe(1).f_globals["__name__"].startswith(_FIXED)
    if isinstance(seed, int | list | tuple | np.integer) and not is_fixed:
        seed = np.random.SeedSequence(seed, spawn_key=[int(os.environ["NFBPD_TEST_SEED"])])
    return _default_rng(seed)


with contextlib.suppress(ImportError):  # an environment that is being installed
    import numpy as np

    _default_rng, np.random.default_rng = np.random.default_rng, _reseeded
