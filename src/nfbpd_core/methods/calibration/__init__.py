"""`self_calibrate`: learning the hardware's errors from ordinary traffic."""

from .estimator import Calibrating

__all__ = ["Calibrating"]
