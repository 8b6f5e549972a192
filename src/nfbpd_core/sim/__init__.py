"""Simulated channels and front ends."""
