"""Keeping a job on each of Dask's workers. Imported only where Dask is in use."""

from typing import Any

from distributed import WorkerPlugin

from .worker import Job, jobs


class JobPlugin(WorkerPlugin):
    def __init__(self, key: str, job: Job) -> None:
        self.key, self.job = key, job

    def setup(self, worker: Any) -> None:
        jobs[self.key] = self.job

    def teardown(self, worker: Any) -> None:
        jobs.pop(self.key, None)
