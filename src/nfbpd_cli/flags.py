"""Declares flags so that `--help` has a short usage line, and the most used ones first."""

import argparse
import copy
from typing import Any

_SCENE = "--config --snr-db --users --trace"
_MOST_USED = {
    "demo": f"{_SCENE} --method --frames --link",
    "receive": "--config --input --output --beams --record-slots --record-estimates",
    "monitor": "--config --snapshot",
    "emulate": f"{_SCENE} --output --rate --frames",
    "estimate": "--output --config --combiner --iq --method",
    "waveform": "--output --config --user --data --amplitude",
    "schedule": "--output --config --shifter-bits",
    "calibrate": "--output --config --iq --source-angle-deg",
    "hil": f"{_SCENE} --max-nmse-db --report --device-input --device-output",
    "inspect": "--config --axes --name",
    "sweep": "--config --trials --method --methods --trace",
    "dataset": f"--output --frames {_SCENE}",
    "combiner": "--output --config",
}


class Flags:
    """Where a command declares its arguments: all of them, or one titled group.

    Args:
        parser: made with `add_help=False`, since `--help` comes after the most used flags.
    """

    def __init__(self, command: str, parser: argparse.ArgumentParser) -> None:
        self.parser = parser
        self._most_used = _MOST_USED.get(command, "").split()
        self._first = parser.add_argument_group("most used")
        self._group = parser.add_argument_group("options") if self._most_used else parser
        self._waiting: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {}
        self._actions: list[argparse.Action] = []
        self.add_argument("-h", "--help", action="help", help="show this help message and exit")

    def add_argument_group(self, title: str, description: str | None = None) -> "Flags":
        group = copy.copy(self)
        group._group = self.parser.add_argument_group(title, description)
        return group

    def add_argument(self, *names: str, **settings: Any) -> None:
        if names[-1] in self._most_used:
            self._waiting[names[-1]] = (names, settings)
        else:
            group = self._group if names[0].startswith("-") else self.parser
            self._actions.append(group.add_argument(*names, **settings))

    def finish(self) -> None:
        """Declare the most used flags, in their order, and shorten the usage line."""
        for flag in self._most_used:
            names, settings = self._waiting[flag]
            self._actions.append(self._first.add_argument(*names, **settings))
        if self._most_used:
            needed = [each for each in self._actions if each.required or not each.option_strings]
            formatter = argparse.HelpFormatter(self.parser.prog)
            formatter.add_usage(None, needed, [], prefix="")
            self.parser.usage = f"{formatter.format_help().strip()} [options]"
