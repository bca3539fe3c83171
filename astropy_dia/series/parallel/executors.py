"""The places where frames can run, and how each is sent the work that the frames share."""

import math
import os
import pickle
import time
import uuid
from concurrent import futures
from contextlib import suppress
from typing import Any

from ...core.threads import allowed_threads
from ...errors import InputError, warn
from ..inputs.exposures import Exposure
from . import worker
from .worker import Job

#: Frames in flight for each worker: one running and one ready.
FRAMES_IN_FLIGHT = 2
#: Taken for the size of an executor that does not tell it.
UNKNOWN_WORKERS = 16
#: An idle worker ends after this many seconds, and is started again when it is needed.
IDLE_SECONDS = 60
#: A cluster that has lost every worker gets this many seconds to replace one. Dask's own
#: clusters give a worker up after 15.
DESERTED_SECONDS = 45


class Backend:
    """``share`` a job, ``submit`` frames to it, and ``unshare`` it."""

    #: How many frames to keep in flight.
    width: int
    #: Whether it gives up on a frame only after several workers have died of it.
    tries_again = False

    def share(self, job: Job) -> None:
        raise NotImplementedError

    def submit(self, exposure: Exposure, with_job: bool = False) -> "futures.Future[Any]":
        raise NotImplementedError

    def unshare(self) -> None:
        raise NotImplementedError

    def repaired(self) -> "Backend":
        """A backend that works, after one of this one's workers died."""
        return self

    def is_deserted(self) -> bool:
        """Whether all its workers have gone, so that waiting would never end."""
        return False

    def close(self) -> None:
        """Release whatever is ours. The caller's executor stays open."""


class ExecutorBackend(Backend):
    """Any `concurrent.futures` executor. A worker asks for the job when it first needs it."""

    def __init__(self, executor: Any) -> None:
        self.executor = executor
        self.workers = getattr(executor, "_max_workers", UNKNOWN_WORKERS)
        self.width, self.key = FRAMES_IN_FLIGHT * self.workers, ""
        self._package: bytes | None = None

    def share(self, job: Job) -> None:
        self.unshare()
        self.key = uuid.uuid4().hex
        worker.jobs[self.key] = job  # threads find it here, and need no copy

    def submit(self, exposure: Exposure, with_job: bool = False) -> "futures.Future[Any]":
        if with_job and self._package is None:
            self._package = pickle.dumps(worker.jobs[self.key], pickle.HIGHEST_PROTOCOL)
        try:
            package = self._package if with_job else None
            return self.executor.submit(worker.attempt, self.key, exposure, package)
        except futures.BrokenExecutor as error:
            broken: futures.Future[Any] = futures.Future()
            broken.set_exception(error)
            return broken

    def unshare(self) -> None:
        worker.jobs.pop(self.key, None)
        self._package = None

    def repaired(self) -> Backend:
        try:
            self.executor.submit(os.getpid).result()
        except futures.BrokenExecutor:
            warn("A worker of the executor died and broke it. The run goes on in new processes.")
            self.unshare()
            return OwnProcesses(min(self.workers, allowed_threads()))
        return self


class OwnProcesses(ExecutorBackend):
    """A pool on this machine. Unlike the standard one, loky's needs no main guard in a script."""

    def __init__(self, workers: int) -> None:
        from loky import ProcessPoolExecutor

        limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        super().__init__(
            ProcessPoolExecutor(
                workers,
                timeout=IDLE_SECONDS,
                env=limits,
                initializer=worker.end_with_parent,
                initargs=(os.getpid(),),
            )
        )
        for _ in range(workers):
            self.executor.submit(worker.load_package)

    def repaired(self) -> Backend:
        self.unshare()
        self.close()
        return OwnProcesses(self.workers)

    def close(self) -> None:
        self.executor.shutdown(kill_workers=True)


class DaskBackend(Backend):
    """The job travels as a worker plugin: once to the scheduler, and once to each worker."""

    tries_again = True

    def __init__(self, client: Any) -> None:
        self.client, self.executor, self.key = client, client.get_executor(pure=False), ""
        self.width = FRAMES_IN_FLIGHT * max(sum(client.nthreads().values()), FRAMES_IN_FLIGHT)
        self._job: Job | None = None
        #: When a worker was last seen. A cluster that has had none yet is waited for.
        self._seen = time.monotonic() if client.nthreads() else math.inf

    def is_deserted(self) -> bool:
        if self.client.nthreads():
            self._seen = time.monotonic()
        return time.monotonic() - self._seen > DESERTED_SECONDS

    def repaired(self) -> Backend:
        if not self.is_deserted():
            return self
        warn("The cluster has lost all its workers. The run goes on in processes on this machine.")
        self.unshare()
        return OwnProcesses(allowed_threads())

    def share(self, job: Job) -> None:
        from .dask_plugin import JobPlugin

        # A cluster that scales itself may have grown since the last stage.
        self.width = max(self.width, FRAMES_IN_FLIGHT * sum(self.client.nthreads().values()))
        if job is self._job:  # the scheduler gives it to a worker that starts again
            return
        self.key, self._job = f"astropy-dia-{uuid.uuid4().hex}", job
        try:
            self.client.register_plugin(JobPlugin(self.key, job), name=self.key)
        except (ImportError, AttributeError) as error:
            self.unshare()
            raise InputError(
                f"The cluster's workers cannot load the work ({error}). Install the same version "
                "of astropy_dia on them as here."
            ) from error

    def submit(self, exposure: Exposure, with_job: bool = False) -> "futures.Future[Any]":
        import dask

        self._seen = max(self._seen, time.monotonic())  # frames are sent as others come back
        package = pickle.dumps(self._job) if with_job else None
        # A frame in memory has to travel somehow, so Dask's advice against it is of no use.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            return self.executor.submit(worker.attempt, self.key, exposure, package)

    def unshare(self) -> None:
        self._job = None
        with suppress(OSError, RuntimeError, ValueError, KeyError):  # the cluster may be gone
            self.client.unregister_worker_plugin(self.key)
