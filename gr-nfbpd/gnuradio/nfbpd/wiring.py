"""Which blocks are next to each other. GNU Radio tells only the top block."""

import re
import sys
from typing import NamedTuple

import gnuradio.gr as gr

_EDGE = re.compile(r"^(.*):(\d+)->(.*):(\d+)$", re.MULTILINE)


class Edge(NamedTuple):
    """Blocks are named by their aliases."""

    writer: str
    output: int
    reader: str
    input: int


def edges() -> list[Edge]:
    """Of the flowgraphs that are starting, with their hier blocks flattened.

    Call it in a block's `start`, for which the thread that started the top block waits.
    """
    starting = gr.top_block.start.__code__, gr.top_block.unlock.__code__
    frames = [each for each in sys._current_frames().values() if each.f_code in starting]
    text = "\n".join(each.f_locals["self"].edge_list() for each in frames)
    return [Edge(a, int(b), c, int(d)) for a, b, c, d in _EDGE.findall(text)]
