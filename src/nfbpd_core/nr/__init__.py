"""5G NR's sounding reference signal (SRS), as 3GPP TS 38.211 defines it."""
