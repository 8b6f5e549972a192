import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import importlib
import logging
import signal
from pathlib import Path

import pytest
from hypothesis import settings

if has_other_seeds := bool(os.environ.get("NFBPD_TEST_SEED")):
    folder = str(Path(__file__).with_name("support") / "reseed")
    if folder not in (path := os.environ.get("PYTHONPATH", "")):  # else Python has run it
        os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [folder, path]))
        importlib.import_module("support.reseed.sitecustomize")

settings.register_profile(
    "seeded", derandomize=not has_other_seeds, deadline=None, database=None, max_examples=150
)
settings.load_profile("seeded")


@pytest.fixture
def nfbpd(tmp_path, monkeypatch, capsys):
    """Runs a command that does not stream, in this process and in a scratch folder."""
    from nfbpd_cli.main import main

    monkeypatch.chdir(tmp_path)
    log = logging.getLogger("nfbpd")

    def run(*arguments):
        handler = signal.getsignal(signal.SIGTERM)
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as stop:
            status = stop.code
        finally:
            signal.signal(signal.SIGTERM, handler)
            log.handlers, log.propagate = [], True
        captured = capsys.readouterr()
        return status, captured.out + captured.err

    return run
