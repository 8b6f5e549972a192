"""The entry point: picks a command, and turns errors into one line and an exit status."""

import argparse
import atexit
import gc
import importlib
import importlib.metadata
import logging
import os
import signal
import sys
import threading
from collections.abc import Sequence

from .flags import Flags

log = logging.getLogger("nfbpd")

# Each is a module of `commands` with `configure(flags)` and `run(args)`. Only the one that is
# asked for is imported, so `doctor` works in an install where numpy does not.
COMMANDS = {
    "demo": "run emulator -> ZMQ -> estimator -> beamformer, and print how well it does",
    "receive": "estimate channels from slots that arrive over ZMQ",
    "monitor": "show a running receiver's estimates, or a recording, in a window",
    "emulate": "send slots over ZMQ, from the paper's model, a trace or a recording",
    "estimate": "estimate channels from a file of observations, a recording, or IQ samples",
    "waveform": "write the samples that a user transmits",
    "schedule": "write the pilots' phase-shifter codes as CSV, for an array's controller",
    "calibrate": "learn the errors of antennas, passband and RF chains from a recording",
    "export": "write a recording of estimates as .npy or .mat, or its paths as .csv",
    "hil": "play a trace to a receiver, and judge its estimates",
    "inspect": "print and plot what a trace or a recording holds",
    "sweep": "compare methods, on the paper's experiments or on your own channels",
    "dataset": "write pairs of observations and channels, for training an estimator",
    "companion": "open GNU Radio Companion with the blocks",
    "run": "compile a flowgraph with the blocks, and run it",
    "doctor": "check the install",
    "combiner": "write the combiner out, and print its checksum",
    "keygen": "make a CURVE key pair",
}


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="nfbpd",
        description="Near-field wideband channel estimation.",
        epilog="Exit status: 0 done, 1 a failed check or run, 2 bad usage or input.",
    )
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("gr-nfbpd")
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(
            name, help=summary, description=description, allow_abbrev=False, add_help=False
        )
        if name == chosen:
            module = importlib.import_module(f".commands.{name}", __package__)
            flags = Flags(name, command)
            module.configure(flags)
            flags.finish()
            command.set_defaults(run=module.run)
    return parser


def _fail(status: int, message: object) -> int:
    print(f"nfbpd: error: {message}", file=sys.stderr)
    return status


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that is raised in a finaliser or in a callback from C."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGTERM)).start()
    else:
        sys.__unraisablehook__(lost)


def main(arguments: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if arguments is None else arguments)
    # The products here are small, and idle BLAS threads spin on the cores that workers need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    atexit.register(gc.freeze)  # or collecting all that Numba has loaded would take 0.3 s
    sys.unraisablehook = _repeat_lost_interrupt
    if not log.handlers:
        handler = logging.StreamHandler()
        clear_line = "\r\033[K" if sys.stderr.isatty() else ""
        handler.setFormatter(logging.Formatter(f"{clear_line}nfbpd: %(message)s"))
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        log.propagate = False
    try:
        args = _parser(words[0] if words else None).parse_args(words)
        return args.run(args)
    except ValueError as error:
        return _fail(2, error)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(1, error)
    except MemoryError:
        return _fail(1, "out of memory; try smaller sizes")
    except ImportError as error:
        return _fail(1, f"{error}; `nfbpd doctor` checks the install")
    except KeyboardInterrupt:
        return _fail(1, "interrupted")
