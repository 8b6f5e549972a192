"""The time-domain link: the waveform, and from samples to slots, symbols and bits."""
