import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import logging
import signal

import pytest
from hypothesis import settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=150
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
