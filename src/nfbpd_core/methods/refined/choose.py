"""A model's estimate of a frame, and the choice among several."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

OPTIMISM = 1.25  # an error that a model predicts for itself may be low by this factor


class Model(Enum):
    PATHS = auto()  # with any diffuse term beside them
    FIELD = auto()  # the diffuse term alone
    FILTER = auto()  # the field's Kalman filter


class Candidate(NamedTuple):
    """Powers are per antenna and subcarrier, in the frame's scaled units.

    Attributes:
        channel: in the caller's units. It is never written to.
        noise: NaN if it cannot be told from the channel.
        error: what it is compared by.
        is_validated: that error was measured on the frame, or has passed the checks.
        nmse: what it is reported with; NaN if the noise may be a channel with no paths.
        inflation: by which the checks have raised that.
        is_clean: the paths left only noise.
        is_sparse: and they are a few rays.
        has_fault: the hardware's gains are not as described.
        is_distorted: the RF chains have added what follows the signal, and is no channel.
        is_mismatched: the frame was sent under another config.
    """

    model: Model
    channel: np.ndarray
    signal: float
    noise: float
    error: float
    nmse: float
    is_validated: bool = False
    inflation: float = 1.0
    is_clean: bool = False
    is_sparse: bool = False
    has_fault: bool = False
    is_distorted: bool = False
    is_mismatched: bool = False

    @property
    def fits_no_channel(self) -> bool:
        return self.is_distorted or self.is_mismatched


def choose(*candidates: Candidate | None) -> Candidate:
    """The one with the least error. Of equals, and beside an unknown error, the first stands."""
    return min(
        (each for each in candidates if each is not None),
        key=lambda each: each.error if each.is_validated else OPTIMISM * each.error,
    )
