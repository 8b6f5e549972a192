"""Our own receiver as the device under test: a process of its own, behind real sockets."""

import contextlib
import re
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from nfbpd_core import SystemConfig
from nfbpd_core.files.config_file import config_to_toml
from nfbpd_core.files.output import scratch_folder
from nfbpd_core.stream.sockets import ANY_PORT
from nfbpd_core.util.processes import end_with_parent


@contextlib.contextmanager
def own_receiver(
    config: SystemConfig, combiner: np.ndarray, slots_address: str, flags: list[str]
) -> Iterator[dict[str, str]]:
    """Run `nfbpd receive`; once it is ready, give the addresses of its estimates and combiners."""
    with scratch_folder() as folder:
        settings, matrix = Path(folder, "system.toml"), Path(folder, "combiner.npy")
        settings.write_text(config_to_toml(config, matrix.name))
        np.save(matrix, combiner)
        command = [
            *(sys.executable, "-P", "-m", "nfbpd_cli", "receive", "--status-s", "0"),
            *("--config", str(settings), "--combiner", str(matrix)),
            *("--input", slots_address, "--output", ANY_PORT, *flags),
        ]
        process = subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, preexec_fn=end_with_parent
        )
        lines = process.stderr
        assert lines

        def relay(line: str) -> None:
            print(line.replace("nfbpd:", "receiver:", 1), end="", file=sys.stderr)

        relaying = threading.Thread(target=lambda: list(map(relay, lines)), daemon=True)
        try:
            addresses = {}
            for line in lines:
                if found := re.search(r"(estimates|combiners) to (\S+)$", line):
                    addresses[found[1]] = found[2]
                else:
                    relay(line)
                if "estimates" in addresses:
                    break
            else:
                raise OSError("the receiver did not start")
            relaying.start()
            yield addresses
        finally:
            process.terminate()
            process.wait()
            if relaying.ident:
                relaying.join()
            lines.close()
