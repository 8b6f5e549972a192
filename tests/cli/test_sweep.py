import csv
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from chance import in_most_scenes
from helpers import ROOT, SMALL, SMALL_FLAGS, change, run

from nfbpd_core.files.plots import new_figure
from nfbpd_core.sweep import run_sweep
from nfbpd_core.sweep.table import Row, draw

QUICK = {"config": SMALL, "points": [0, 10], "trials": 25, "progress": False}
METHODS = ["bpd-refined", "bpd", "bound"]


def test_the_methods_order_at_table_2():
    with ThreadPoolExecutor(1) as executor:
        rows = run_sweep("snr", points=[5], trials=20, progress=False, executor=executor)
    level = {row.method: row.nmse_db for row in rows}
    order = ["bpd-refined", "oracle-ls", "bpd", "bspd", "polar-omp", "polar-somp", "ls"]
    assert sorted(order, key=level.get) == order
    assert level["bspd"] < level["angle-omp"] < level["angle-somp"] < level["ls"]
    assert level["bpd"] < level["lmmse"] < level["ls"] - 1
    assert level["bound"] - 0.7 < level["bpd-refined"] < level["bound"] + 2


def test_numbers_do_not_depend_on_who_computes_them(nfbpd, tmp_path):
    from distributed import LocalCluster

    def sweep(name, *flags):
        common = *SMALL_FLAGS, "--points", -5, 10, "--trials", 11, "--methods", *METHODS
        status, output = nfbpd("sweep", "snr", *common, "-o", tmp_path / name, *flags)
        assert status == 0, output
        return (tmp_path / name / "snr-default.csv").read_text()

    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        on_dask = sweep("dask", "--scheduler", cluster.scheduler_address)
    assert sweep("one", "--workers", 1) == sweep("three", "--workers", 3) == on_dask
    with ThreadPoolExecutor(1) as executor:
        seeded = [
            run_sweep("snr", methods=["ls"], seed=n, executor=executor, **QUICK) for n in (0, 1)
        ]
    assert seeded[0] != seeded[1]


@pytest.mark.parametrize(
    ("experiment", "points", "method", "sign"),
    [
        ("distance", [0.2, 50], "bspd", -1),
        ("bandwidth", [1e8, 2e10], "polar-somp", 1),
        ("pilots", [4, 12], "bpd", -1),
    ],
)
def test_each_experiment_varies_its_own_setting(experiment, points, method, sign):
    with ThreadPoolExecutor(1) as executor:
        first, second = run_sweep(
            experiment, **QUICK | {"points": points}, methods=[method], executor=executor
        )
    assert sign * (second.nmse_db - first.nmse_db) > 2
    assert first.ci_low_db < first.nmse_db < first.ci_high_db


def test_an_interrupted_sweep_resumes(tmp_path):
    batches, fail_at = [], [4]

    def zeros(config, combiner):
        batches.append(None)
        if len(batches) in fail_at:
            raise KeyboardInterrupt
        return SimpleNamespace(estimate=lambda observations: np.zeros(config.channel_shape))

    def sweep(**keywords):
        with ThreadPoolExecutor(1) as executor:
            return run_sweep(
                "snr",
                methods=METHODS,
                estimators={"zeros": zeros},
                executor=executor,
                **QUICK | keywords,
            )

    with pytest.raises(KeyboardInterrupt):
        sweep(output=tmp_path)
    with open(tmp_path / "snr-default.journal", "a") as journal:
        journal.write('\n{"point": 0.0, "ba')
    with pytest.raises(ValueError, match="overwrite"):
        sweep(output=tmp_path, seed=1)
    batches.clear()
    fail_at.clear()
    resumed = sweep(output=tmp_path)
    assert len(batches) < 6
    assert resumed == sweep()


def test_a_lambda_joins_and_its_name_stays_text(tmp_path):
    own = {
        "=$\\bad{$": lambda config, _: SimpleNamespace(
            estimate=lambda y: np.zeros(config.channel_shape)
        )
    }
    run_sweep("snr", methods=[], estimators=own, output=tmp_path, **QUICK)
    with open(tmp_path / "snr-default.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(row["method"], float(row["nmse_db"])) for row in rows] == [("'=$\\bad{$", 0)] * 2
    assert (tmp_path / "snr-default.png").exists()


def test_the_example(tmp_path):
    status, output = run(sys.executable, ROOT / "examples/own_estimator.py", cwd=tmp_path)
    assert status == 0
    assert output.count("ridge") == 3


@pytest.mark.parametrize(
    "flags",
    [
        ("--points", 0.5),
        ("--methods", "bdp"),
        ("--trials", 0),
        ("--gains", "independent", "--methods", "bound"),
    ],
)
def test_bad_settings_are_refused_before_any_work(nfbpd, flags):
    assert nfbpd("sweep", "pilots", *flags)[0] == 2
    assert not Path("results").exists()


def test_a_sweep_draws_clusters(nfbpd, tmp_path):
    flags = (
        "snr",
        *SMALL_FLAGS,
        "--points",
        20,
        "--trials",
        5,
        "--methods",
        "bpd-refined",
        "--workers",
        1,
    )
    levels = []
    for rays in (1, 30):
        assert nfbpd("sweep", *flags, "--paths", 2, "--rays", rays, "-o", rays)[0] == 0
        with open(tmp_path / str(rays) / "snr-default.csv") as file:
            levels.append(float(next(csv.DictReader(file))["nmse_db"]))
    assert levels[1] > levels[0] + 3


@pytest.mark.parametrize(("trials", "bands"), [(2, 0), (20, 1)])
def test_bands_are_drawn_only_for_enough_trials(trials, bands):
    axes = new_figure(4, 3).subplots()
    draw(axes, "snr", [Row(point, "ls", -1, -9, 7, trials) for point in (0, 5)])
    assert (len(axes.lines), len(axes.collections)) == (1, bands)


@in_most_scenes
def test_tracking_and_aiming_against_slots(seed):
    config = change(SMALL, combiner_bits=3)
    rows = run_sweep(
        "tracking", config=config, points=[8], trials=20, progress=False, workers=1, seed=seed
    )
    bpd, cold, tracked, aimed = (row.nmse_db for row in rows)
    assert [row.method for row in rows] == ["bpd", "bpd-refined", "tracked", "aimed"]
    assert aimed + 3 < tracked + 1 < cold < bpd - 10
    with pytest.raises(ValueError, match="aimed"):
        run_sweep("snr", methods=["aimed"])
