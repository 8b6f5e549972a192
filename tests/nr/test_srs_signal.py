"""The SRS that is sent, against a literal reading of the standard; and its config."""

import json
import math

import nr
import numpy as np
import pytest
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from nfbpd_core import SystemConfig, load_config
from nfbpd_core.config import user_config
from nfbpd_core.files.config_file import config_from_json, config_to_json, config_to_toml
from nfbpd_core.iq import make_front_end, make_waveform
from nfbpd_core.iq.commands import SwitchSchedule
from nfbpd_core.nr.tables import BANDWIDTHS, SHORT_PHASES


@st.composite
def resources(draw):
    def one_of(*values):
        return draw(st.sampled_from(values))

    def up_to(most):
        return draw(st.integers(0, most))

    symbols, comb, period = one_of(1, 2, 4), one_of(2, 4), one_of(1, 2, 5, 8)
    return {
        "ports": one_of(1, 2, 4),
        "symbols": symbols,
        "repetition": min(one_of(1, 2, 4), symbols),
        "first_symbol": up_to(14 - symbols),
        "period_slots": period,
        "period_offset": up_to(period - 1),
        "comb": comb,
        "comb_offset": up_to(comb - 1),
        "cyclic_shift": up_to(2 * comb + 3),
        "sequence_id": up_to(1023),
        "c_srs": up_to(19),
        "b_srs": up_to(3),
        "b_hop": up_to(3),
        "n_rrc": up_to(67),
        "n_shift": up_to(6),
        "hopping": one_of("neither", "group", "sequence"),
    }


@settings(max_examples=60)
@given(resources(), st.sampled_from([15, 30, 60, 120]), st.integers(0, 3), st.integers(0, 79))
def test_the_waveform_is_the_standard_s(resource, spacing_khz, port, occasion):
    sizes = {"num_subcarriers": 1024, "nr_resource_blocks": 79, "carrier_hz": 3_619_085_000}
    config = nr.system(resource, bandwidth_hz=spacing_khz * 1024e3, **sizes)
    (srs,), port = config.srs, port % resource["ports"]
    slot, frame_slots = srs.period_offset + occasion * srs.period_slots, spacing_khz * 2 // 3
    right = nr.modulate(config, nr.grid(config, srs, slot)[port], slot)
    sent = make_waveform(config).samples(port, slot // frame_slots)
    start = (
        slot % frame_slots // (frame_slots // 10) * len(sent) // 10 + nr.prefixes(config, slot)[1]
    )
    assert len(sent) == config.bandwidth_hz / 100
    ours = sent[start : start + len(right)]
    np.testing.assert_allclose(ours, right * np.sqrt(1024 / srs.length), atol=1e-5)


@pytest.mark.parametrize("c_srs", range(64))
def test_hops_tile_each_bandwidth_of_the_table(c_srs):
    wide = {"num_subcarriers": 4096, "nr_resource_blocks": 273}
    config = nr.system({"c_srs": c_srs, "b_srs": 3, "b_hop": 0, "n_rrc": 11}, **wide)
    (srs,), widths = config.srs, BANDWIDTHS[c_srs]
    ours = srs.lowest(13 + 14 * np.arange(srs.hops)) // 12
    assert sorted(ours) == list(range(0, widths[0], widths[3]))
    for count, block in enumerate(ours):
        assert block == sum(widths[b] * nr.frequency_index(srs, b, count) for b in range(4))


def test_the_tables_have_the_standard_s_form():
    assert BANDWIDTHS[[0, 13, 36, 63]].tolist() == [
        [4, 4, 4, 4],
        [48, 24, 12, 4],
        [144, 48, 24, 12],
        [272, 16, 8, 4],
    ]
    for length, phases in SHORT_PHASES.items():
        assert phases.shape == (30, length)
        envelopes = np.abs(np.fft.ifft(np.exp(0.25j * np.pi * phases), 16 * length)) ** 2
        assert (envelopes.max(axis=1) < 2 * envelopes.mean(axis=1)).all()  # 3 dB; no sign is wrong


def test_hopping_begins_again_with_the_radio_frames_numbers():
    config = nr.system({"c_srs": 2, "b_srs": 1, "b_hop": 0})
    right = nr.modulate(config, nr.grid(config, config.srs[0], 1024 * 20)[0], 0)
    ours = make_waveform(config).samples(0, 1024)[: len(right)]
    np.testing.assert_allclose(ours, right * np.sqrt(256 / 24), atol=1e-5)


@pytest.mark.parametrize(
    ("resource", "keys", "words"),
    [
        ({"ports": 3}, {}, "srs 0: ports is 3, but must be one of 1, 2, 4"),
        ({"comb": 8}, {}, "one of 2, 4"),
        ({"period_slots": 3}, {}, "one of 1, 2, 4, 5, 8, 10, 16"),
        ({"symbols": 2, "repetition": 4}, {}, "repetition is 4, but must be one of 1, 2$"),
        ({"symbols": 4, "first_symbol": 12}, {}, "from 0 to 10"),
        ({"cyclic_shift": 8}, {}, "from 0 to 7"),
        ({"hopping": "frequency"}, {}, "'neither', 'group', 'sequence'"),
        ({"ports": True}, {}, "ports is True"),
        ({"csrs": 1}, {}, "did you mean 'c_srs'"),
        ({"n_shift": 5}, {}, "spans 16 resource blocks from n_shift 5"),
        ({}, {"bandwidth_hz": 10e6}, "15, 30, 60 or 120 kHz"),
        ({}, {"num_subcarriers": 300}, "multiple of 128"),
        ({}, {"nr_resource_blocks": 22}, "holds at most 21"),
        ({}, {"nr_resource_blocks": None}, "needs nr_resource_blocks"),
        ({}, {"timing": "free"}, "timing does not apply"),
        ({}, {"guard_subcarriers": 3}, "guard_subcarriers does not apply"),
        ({"ports": 2}, {"num_users": 3}, "which makes 2"),
    ],
)
def test_a_value_that_is_not_allowed_gets_the_allowed_ones(resource, keys, words):
    with pytest.raises(ValueError, match=words):
        nr.system(resource, **keys)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (
            {"cyclic_shift": 4},
            r"user 1 \(srs 0, port 1\) and user 2 \(srs 1, port 0\).*same cyclic",
        ),
        ({"cyclic_shift": 1, "sequence_id": 1}, "other sequences or bands"),
        ({"comb": 4, "comb_offset": 2}, "other sequences or bands"),
        ({"c_srs": 0, "n_shift": 12, "period_slots": 5, "period_offset": 3}, "of NR slot 3"),
    ],
)
def test_users_that_collide_are_named(other, words):
    with pytest.raises(ValueError, match=words):
        nr.system({"ports": 2}, other)


@settings(max_examples=60)
@given(resources(), resources())
def test_resources_are_refused_only_if_they_share_an_element(one, other):
    sizes = {"num_subcarriers": 1024, "nr_resource_blocks": 79}
    for each in (one, other):  # so that all of the pattern is looked at
        each |= {
            "period_slots": 1,
            "period_offset": 0,
            "c_srs": each["c_srs"] % 5,
            "first_symbol": 10,
        }
    alone = [nr.system(each, **sizes) for each in (one, other)]
    slots = range(math.lcm(*(each.srs[0].hops for each in alone)))
    used = [np.array([nr.grid(c, c.srs[0], at).any(axis=0) for at in slots]) for c in alone]
    if not (used[0] & used[1]).any():
        assert nr.system(one, other, **sizes).num_users == one["ports"] + other["ports"]
    elif one["comb"] != other["comb"]:
        with pytest.raises(ValueError, match="collide"):
            nr.system(one, other, **sizes)


def test_a_config_is_read_back_from_every_form(tmp_path):
    config = load_config(ROOT / "examples/srs.toml")
    assert config.num_users == 3
    assert config_from_json(json.loads(json.dumps(config_to_json(config)))) == config
    (tmp_path / "again.toml").write_text(config_to_toml(config))
    assert load_config(tmp_path / "again.toml") == config
    text = "ports=2 symbols=4, comb = 4 c_srs=7 sequence_id=17 hopping=neither"
    assert load_config(ROOT / "examples/srs.toml", srs=text).srs == config.srs[:1]
    assert user_config(SystemConfig(), 5) == SystemConfig()


def test_a_frame_must_sound_the_whole_band_but_a_waveform_need_not():
    config = nr.system({"b_srs": 2, "b_hop": 0}, num_slots=3)
    assert make_waveform(config).samples().any()
    with pytest.raises(ValueError, match="num_slots is 3, but it takes 4 SRS symbols"):
        make_front_end(config)


def test_the_switch_is_told_each_srs_symbol_s_time():
    config = nr.system({"symbols": 4, "period_slots": 2}, num_slots=6, switch_start_sample=700)
    schedule = SwitchSchedule(config, lead_s=0, queue_depth=1)
    commands = [each for now in range(0, 50000, 50) for each in schedule.due(now)]
    starts = np.cumsum([0, *(np.array(nr.prefixes(config, 0)[0]) + 256)])
    times = [700 + 2 * turn * starts[-1] + each for turn in range(7) for each in starts[10:14]]
    assert commands[:24] == [(time, index % 6) for index, time in enumerate(times[:24])]


def test_a_slow_switch_starts_early_if_no_srs_is_in_the_way():
    usual, slow = (make_waveform(nr.system(settling_samples=each)) for each in (0, 114))
    assert set(usual.edges - slow.edges) == {100}
    with pytest.raises(ValueError, match="leave the switch only 14"):
        make_waveform(nr.system({"symbols": 2}, settling_samples=15))
