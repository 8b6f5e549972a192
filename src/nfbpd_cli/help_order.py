"""`--help` with a short usage line, and the few flags that most people need first."""

import argparse

_SCENE = "--config --snr-db --users --trace"
_FIRST = {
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


def put_first(command: str, parser: argparse.ArgumentParser) -> None:
    """argparse has no public way to move a flag between groups."""
    if command not in _FIRST:
        return
    chosen = [parser._option_string_actions[flag] for flag in _FIRST[command].split()]
    for group in parser._action_groups:
        group._group_actions[:] = [each for each in group._group_actions if each not in chosen]
    first = parser.add_argument_group("most used")
    first._group_actions += chosen
    parser._action_groups.insert(1, parser._action_groups.pop())

    needed = [each for each in parser._actions if each.required or not each.option_strings]
    formatter = argparse.HelpFormatter(parser.prog)
    formatter.add_usage(None, needed, [], prefix="")
    parser.usage = f"{formatter.format_help().strip()} [options]"
