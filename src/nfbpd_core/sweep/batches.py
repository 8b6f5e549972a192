"""Running a sweep's batches on an executor."""

import contextlib
import dataclasses
import signal
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from functools import cached_property

from ..methods import METHODS
from ..methods.own import Factory
from ..util.processes import end_with_parent
from .experiments import Plan, run_batch
from .traces import Excerpt

Task = tuple[float, int]  # a point, and a batch


class Batches(contextlib.ExitStack):
    """With no `executor`, so many local `workers` start when they are first needed."""

    def __init__(
        self,
        plan: Plan,
        own: Mapping[str, Factory],
        excerpts: Mapping[int, Excerpt],
        executor: Executor | None,
        workers: int,
    ) -> None:
        super().__init__()
        self._plan, self._own, self._excerpts = plan, own, excerpts
        self._given, self._workers = executor, workers
        self.tasks = [(point, k) for k in range(len(plan.batch_sizes)) for point in plan.points]

    def try_own(self) -> dict[str, list[float]]:
        """One trial of the user's estimators."""
        plan, excerpt = _one_trial(self._plan, tuple(self._own)), self._excerpts.get(0)
        return self._executor.submit(run_batch, plan, self._own, *self.tasks[0], excerpt).result()

    def run(
        self, done: Collection[Task], progress: bool
    ) -> Iterator[tuple[Task, dict[str, list[float]]]]:
        """The other tasks' results, as they come."""
        from tqdm import tqdm

        futures = {}
        for task in (each for each in self.tasks if each not in done):
            excerpt = self._excerpts.get(task[1])
            future = self._executor.submit(run_batch, self._plan, self._own, *task, excerpt)
            futures[future] = task
            if self._given:
                self.callback(future.cancel)
        name, is_hidden = self._plan.experiment, not (progress and futures)
        with tqdm(None, name, len(self.tasks), initial=len(done), disable=is_hidden) as bar:
            for future in as_completed(futures):
                yield futures[future], future.result()
                bar.update()

    @cached_property
    def _executor(self) -> Executor:
        return self._given or self.enter_context(_local_executor(self._plan, self._workers))


def _one_trial(plan: Plan, methods: tuple[str, ...]) -> Plan:
    return dataclasses.replace(plan, trials=1, methods=methods, warm_up=0)


def _begin_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    end_with_parent()


@contextlib.contextmanager
def _local_executor(plan: Plan, workers: int) -> Iterator[Executor]:
    import loky  # unlike multiprocessing, it carries lambdas and needs no __main__ guard

    # One trial here compiles the kernels once, and not once in every worker.
    ours = tuple(name for name in plan.methods if name in METHODS)
    run_batch(_one_trial(plan, ours), {}, plan.points[0], 0)
    pool = loky.ProcessPoolExecutor(workers, timeout=30, initializer=_begin_worker)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()
