"""Kernels for the diffuse channel."""
