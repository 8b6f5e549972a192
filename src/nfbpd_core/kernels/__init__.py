"""Numba kernels. Internal: names and layouts change freely."""
