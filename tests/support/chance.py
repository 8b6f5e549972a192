"""For what holds in most random scenes, and not in all."""

import functools
import inspect
import itertools

# A sequential test. What holds in nine scenes of ten fails once in 700 runs, and takes 2.5 scenes
# on average. What holds in one of ten passes once in 80 runs.
_LEAD_TO_PASS, _LEAD_TO_FAIL = 2, 3


def in_most_scenes(test):
    """The test takes a last argument `seed`, and runs until its passes or its failures lead."""

    @functools.wraps(test)
    def voted(**arguments):
        lead = 0
        for seed in itertools.count():
            try:
                test(**arguments, seed=seed)
            except AssertionError:
                if (lead := lead - 1) == -_LEAD_TO_FAIL:
                    raise
            else:
                if (lead := lead + 1) == _LEAD_TO_PASS:
                    return

    voted.__signature__ = inspect.Signature(list(inspect.signature(test).parameters.values())[:-1])
    return voted
