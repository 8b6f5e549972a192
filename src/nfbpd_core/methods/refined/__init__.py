"""`bpd-refined`: bilinear pattern detection, then off-grid refinement."""

from .estimator import Refined

__all__ = ["Refined"]
