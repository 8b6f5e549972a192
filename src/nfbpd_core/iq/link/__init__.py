"""The data of a frame: QAM, packets and the equaliser."""
