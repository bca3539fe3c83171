"""Doing the same work on each frame, here or on an executor."""

import pickle
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from types import TracebackType
from typing import Any

from ..core.threads import allowed_threads, use_threads
from ..errors import DIAError, InputError
from ..validation import whole_number
from .frames import Source

#: Called with the stage's name, the number of frames done and the number in all.
Progress = Callable[[str, int, int], None]
Task = Callable[[Source], Any]

_unpacked: dict[bytes, Task] = {}


@dataclass(frozen=True)
class Failure:
    reason: str


class Runner:
    """Runs tasks on the caller's executor, on processes of its own, or in this process."""

    def __init__(
        self, executor: Any, workers: int | None, progress: Progress | None, frames: int
    ) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            self.width = 2 * max(sum(executor.nthreads().values()), 2)
            executor = executor.get_executor(pure=False)
        else:
            self.width = 2 * getattr(executor, "_max_workers", 16)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError("executor must be a concurrent.futures executor or a Dask client.")
        if workers is None:
            # Starting a process takes about as long as a few small frames do.
            workers = min(allowed_threads(), max(frames // 3, 1))
            self.threads = None
        else:
            workers, self.threads = whole_number("workers", workers, 1, 1024), 1
        self.executor, self.workers, self.progress = executor, workers, progress
        self._stack = ExitStack()

    def __enter__(self) -> "Runner":
        if self.executor is None and self.workers > 1:
            # Unlike the standard pool, loky's needs no main guard in the caller's script.
            from loky import ProcessPoolExecutor

            limits = dict.fromkeys(
                ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
            )
            self.executor = ProcessPoolExecutor(self.workers, timeout=60, env=limits)
            self.width = 2 * self.workers
            self._stack.callback(self.executor.shutdown)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stack.close()

    def run(
        self, stage: str, task: Task, sources: Sequence[Source], done: int = 0
    ) -> Iterator[tuple[int, Any]]:
        """Each source's index and outcome, as they finish. A bad frame gives a `Failure`."""
        total = done + len(sources)
        report = self.progress or (lambda *_: None)
        report(stage, done, total)
        for index, outcome in self._outcomes(task, sources):
            yield index, outcome
            done += 1
            report(stage, done, total)

    def _outcomes(self, task: Task, sources: Sequence[Source]) -> Iterator[tuple[int, Any]]:
        if self.executor is None:
            yield from enumerate(_attempt(task, source, self.threads) for source in sources)
            return
        package, waiting = pickle.dumps(task), iter(enumerate(sources))
        running: dict[futures.Future[Any], int] = {}
        try:
            while True:
                # Only a few frames are in flight, so memory does not grow with the series.
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")
                    for index, source in islice(waiting, self.width - len(running)):
                        running[self.executor.submit(_attempt_packed, package, source)] = index
                if not running:
                    return
                for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        except futures.BrokenExecutor as error:
            raise DIAError(
                "A worker process died, perhaps for lack of memory. Run again with fewer "
                "workers; frames already saved in the output folder are kept."
            ) from error
        finally:
            for future in running:
                future.cancel()


def _attempt_packed(package: bytes, source: Source) -> Any:
    task = _unpacked.get(package)
    if task is None:
        _unpacked.clear()
        task = _unpacked[package] = pickle.loads(package)
    return _attempt(task, source, threads=1)


def _attempt(task: Task, source: Source, threads: int | None) -> Any:
    try:
        with use_threads(threads):
            return task(source)
    except DIAError as error:
        return Failure(str(error))
    except (ArithmeticError, LookupError, ValueError) as error:  # one frame must not end a long run
        return Failure(f"{type(error).__name__}: {error}")
