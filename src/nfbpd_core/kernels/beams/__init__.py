"""Beamforming weights, and the directions in which pilots are aimed."""
