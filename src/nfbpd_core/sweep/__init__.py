"""The paper's four experiments, for our methods and for yours."""

from .runner import run_sweep
from .table import Row

__all__ = ["Row", "run_sweep"]
