"""Captures as recorders write them."""

import json
import wave
from pathlib import Path

import numpy as np
import pmt
import pytest
import scipy.io
import scipy.io.wavfile
from gnuradio import blocks, gr
from helpers import SMALL, gaussian

from nfbpd_core.files.arrays import open_array
from nfbpd_core.files.captures import Capture, Source
from nfbpd_core.frames import Gap

X = (0.1 * gaussian(0, 1000, 4)).astype(np.complex64)
RATE = SMALL.bandwidth_hz


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*files, **keywords):
    """The samples, and the sample at which each gap comes with its length."""
    pieces, gaps = [], []
    for piece in Capture(files, SMALL, Source(**keywords)):
        if isinstance(piece, Gap):
            gaps.append((sum(map(len, pieces)), piece.lost))
        else:
            pieces.append(piece)
    return np.vstack(pieces), gaps


def sigmf(name, samples, *captures, data=None):
    Path(f"{name}.sigmf-data").write_bytes(data or samples.tobytes())
    info = {"datatype": "cf32_le", "num_channels": samples.shape[1], "sample_rate": 1e6}
    info, *captures = ({f"core:{k}": v for k, v in each.items()} for each in (info, *captures))
    Path(f"{name}.sigmf-meta").write_text(json.dumps({"global": info, "captures": captures}))
    return f"{name}.sigmf-meta"


def meta_sink(name, samples, detached=False, times=()):
    tags = [
        gr.python_to_tag(
            {
                "offset": offset,
                "key": pmt.intern("rx_time"),
                "value": pmt.make_tuple(pmt.from_uint64(5), pmt.from_double(index / RATE)),
                "srcid": pmt.PMT_F,
            }
        )
        for offset, index in times
    ]
    width, top = samples.shape[1], gr.top_block()
    extras = pmt.to_pmt({"note": "x" * 300})
    sink = blocks.file_meta_sink(
        8 * width, name, RATE, 1, blocks.GR_FILE_FLOAT, True, 300, extras, detached
    )
    top.connect(blocks.vector_source_c(samples.ravel(), False, width, tags), sink)
    top.run()
    sink.close()
    return name


@pytest.mark.parametrize(
    ("ending", "kind", "scale", "zero"),
    [
        ("cs8", "i1", 128, 0),
        ("cu8", "u1", 128, 128),
        ("sc16", "<i2", 2**15, 0),
        ("cf64", "<f8", 0, 0),
    ],
)
def test_raw_types(ending, kind, scale, zero):
    parts = X.view(np.float32)
    (np.rint(parts * scale + zero) if scale else parts).astype(kind).tofile(f"x.{ending}")
    np.testing.assert_allclose(read(f"x.{ending}")[0], X, atol=1 / (scale or 1e6))


def test_layouts():
    X.T.copy().tofile("planar.cf32")
    np.testing.assert_array_equal(read("planar.cf32", layout="planar")[0], X)
    X[:, :2].tofile("a.cf32"), X[:, 2:].tofile("b.cf32")
    np.testing.assert_array_equal(read("a.cf32", "b.cf32")[0], X)
    cell = np.empty((1, 4), object)
    for chain in range(4):
        cell[0, chain] = X[:, chain, None]
    scipy.io.savemat("cell.mat", {"rx": cell})
    np.testing.assert_array_equal(read("cell.mat")[0], X)


@pytest.mark.parametrize("width", [1, 2, 3, "float"])
def test_wav(width):
    if width == "float":
        scipy.io.wavfile.write("x.wav", 48000, X.view(np.float32))
    else:
        values = np.rint(X.view(np.float32) * 2.0 ** (8 * width - 1) + 128 * (width == 1))
        with wave.open("x.wav", "wb") as file:
            file.setparams((8, width, 48000, 0, "NONE", ""))
            file.writeframes(values.astype("<i4")[..., None].view("u1")[..., :width].tobytes())
    np.testing.assert_allclose(read("x.wav")[0], X, atol=0.01)
    np.testing.assert_allclose(read("x.wav", raw_type="sc16")[0], X, atol=0.01)


@pytest.mark.parametrize("detached", [False, True])
def test_file_meta_sink(detached):
    samples, gaps = read(meta_sink("all.dat", X, detached, [(0, 0), (450, 527)]))
    np.testing.assert_array_equal(samples, X)
    assert gaps == [(450, 77)]


def test_meta_sinks_that_start_apart_are_aligned():
    names = [meta_sink(f"{c}.dat", X[7 * c :, c, None], times=[(0, 7 * c)]) for c in range(4)]
    np.testing.assert_array_equal(read(*names, raw_type="cf32")[0], X[21:])


def test_a_meta_sink_that_was_killed_keeps_its_last_segment():
    data = bytearray(Path(meta_sink("x.dat", X)).read_bytes())
    at = data.rindex(b"bytes\x0b") + 6
    data[at : at + 8] = bytes(8)
    Path("x.dat").write_bytes(data[:-5])
    np.testing.assert_array_equal(read("x.dat")[0], X[:-1])


@pytest.mark.parametrize(
    ("second", "gaps"),
    [
        ({"global_index": 450}, [(400, 40)]),
        ({"global_index": 410}, []),
        ({"global_index": 410, "frequency": 2e9}, [(400, 0)]),
        ({"datetime": "2026-01-01T00:00:00.000400Z"}, []),
        ({"datetime": "2026-01-01T00:00:01Z"}, [(400, 0)]),
        ({}, [(400, 0)]),
    ],
    ids=str,
)
def test_a_new_sigmf_capture_is_a_gap_unless_it_shows_otherwise(second, gaps):
    first = {"global_index": 10, "frequency": 1e9, "datetime": "2026-01-01T00:00:00Z"}
    assert (
        read(sigmf("x", X, {"sample_start": 0} | first, {"sample_start": 400} | second))[1] == gaps
    )


def test_sigmf_with_headers_between_captures():
    data = b"abc" + X[:400].tobytes() + b"defgh" + X[400:].tobytes()
    captures = {"sample_start": 0, "header_bytes": 3}, {"sample_start": 400, "header_bytes": 5}
    np.testing.assert_array_equal(read(sigmf("x", X, *captures, data=data))[0], X)


@pytest.mark.parametrize("as_collection", [False, True])
def test_sigmf_files_keep_the_samples_that_all_have(as_collection):
    starts = [{"sample_start": a, "global_index": b} for a, b in ((0, 0), (300, 350), (0, 40))]
    names = [
        sigmf("a", np.delete(X[:, :2], range(300, 350), 0), *starts[:2]),
        sigmf("b", X[40:990, 2:], starts[2]),
    ]
    if as_collection:
        streams = {"core:streams": [{"name": "a"}, {"name": "b"}]}
        Path("x.sigmf-collection").write_text(json.dumps({"collection": streams}))
    samples, gaps = read(*(["x.sigmf-collection"] if as_collection else names))
    np.testing.assert_array_equal(samples, np.vstack([X[40:300], X[350:990]]))
    assert gaps == [(260, 50)]


def test_files_with_no_sample_in_common_are_refused():
    names = [sigmf(f"{at}", X[:, :2], {"sample_start": 0, "global_index": at}) for at in (0, 1000)]
    with pytest.raises(ValueError, match="no sample in common"):
        read(*names)


def test_touchstone_and_digital_rf_are_named():
    Path("x.s2p").write_text("! a note\n# GHz S MA R 50\n28 1 0 1 0 1 0 1 0\n")
    Path("drf/ch0").mkdir(parents=True)
    Path("drf/ch0/drf_properties.h5").touch()
    for name, words in ("x.s2p", "Touchstone"), ("drf", "Digital RF"), ("drf/ch0", "Digital RF"):
        with pytest.raises(ValueError, match=words):
            open_array(name)
