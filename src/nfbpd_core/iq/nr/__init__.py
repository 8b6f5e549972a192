"""The front end for NR's sounding reference signal."""
