"""`bpd-refined`: bilinear pattern detection, then off-grid refinement."""

from .estimator import Rays, Refined

__all__ = ["Rays", "Refined"]
