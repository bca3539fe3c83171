"""Where frames run, and that no one of them can end a run."""

import io
import logging
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from astropy_dia import DIAWarning
from astropy_dia.series.inputs.exposures import Exposure
from astropy_dia.series.parallel.progress import reporter
from astropy_dia.series.parallel.running import Failure, Runner

SOURCES = [Exposure(name, None) for name in ("0", "1", "fatal", "3", "huge", "5", "odd", "7")]


class Task:
    """Tells, with each result, how often its process has unpacked it."""

    copies = 0

    def __getstate__(self):
        return {"packed": True}

    def __setstate__(self, state):
        Task.copies += 1

    def __call__(self, source):
        if source.name == "fatal":
            os._exit(1)
        if source.name == "huge":
            raise MemoryError
        if source.name == "odd":
            raise RuntimeError("from a decompressor")
        return int(source.name), Task.copies


def outcomes(executor, workers=None, sources=SOURCES, task=None):
    with Runner(executor, workers, False, len(sources)) as runner:
        return [found for _, found in sorted(runner.run("test", task or Task(), sources))]


def assert_only_the_bad_are_lost(found):
    assert [item[0] for item in found if not isinstance(item, Failure)] == [0, 1, 3, 5, 7]
    assert "died" in found[2].reason
    assert "memory" in found[4].reason
    assert found[6].reason == "RuntimeError: from a decompressor"


@pytest.mark.long
def test_a_frame_that_kills_our_workers_is_skipped():
    found = outcomes(None, 2)
    assert_only_the_bad_are_lost(found)
    assert {item[1] for item in found if not isinstance(item, Failure)} == {1}


@pytest.mark.long
def test_a_broken_executor_is_replaced():
    pool = ProcessPoolExecutor(1, get_context("spawn"))
    with pool, pytest.warns(DIAWarning, match="goes on in new processes"):
        assert_only_the_bad_are_lost(outcomes(pool))


@pytest.mark.long
def test_dask_gets_the_task_once_and_skips_a_fatal_frame():
    from distributed import Client

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    config = {"distributed.scheduler.allowed-failures": 0}
    with (
        pytest.importorskip("dask").config.set(config),
        Client(
            n_workers=1, threads_per_worker=1, silence_logs=logging.CRITICAL, **options
        ) as client,
    ):
        found = outcomes(client)
        assert not [name for name in client.cluster.scheduler.worker_plugins if "dia" in name]
    assert_only_the_bad_are_lost(found)
    assert {item[1] for item in found if not isinstance(item, Failure)} == {1}


def test_frames_are_sent_to_workers_that_cannot_see_them(tmp_path):
    """The file is away for as long as the worker looks, as if it were on another machine."""
    fits.writeto("seen.fits", np.full((9, 9), 3.0))

    class Elsewhere(ThreadPoolExecutor):
        def submit(self, *arguments):
            os.rename("seen.fits", "away")
            future = super().submit(*arguments)
            future.result()
            os.rename("away", "seen.fits")
            return future

    sources = [Exposure(name, str(tmp_path / name)) for name in ("seen.fits", "absent.fits")]
    with Elsewhere(1) as pool, pytest.warns(DIAWarning, match="workers cannot see"):
        found = outcomes(pool, None, sources, lambda source: source.read().data.sum())
    assert found[0] == 243
    assert "does not exist" in found[1].reason


@pytest.mark.long
@pytest.mark.skipif(not Path("/proc/self").exists(), reason="it watches processes in /proc")
def test_workers_end_with_their_parent():
    script = """if True:
        import os, time
        from astropy_dia.series.inputs.exposures import Exposure
        from astropy_dia.series.parallel.running import Runner
        with Runner(None, 2, False, 9) as runner:
            pool = runner.backend.executor
            print(pool.submit(os.getpid).result(), flush=True)
            [future.result() for future in [pool.submit(time.sleep, 300) for _ in range(2)]]
    """
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as parent:
        status = Path(f"/proc/{int(parent.stdout.readline())}/status")
        assert "python" in status.read_text()
        parent.kill()

    def has_ended():
        try:
            return "zombie" in status.read_text()
        except OSError:
            return True

    assert any(has_ended() or time.sleep(0.1) for _ in range(300))


@pytest.mark.parametrize(
    ("module", "terminal", "shown"),
    [("io", True, True), ("ipykernel.iostream", False, True), ("io", False, False)],
)
def test_a_bar_shows_where_it_is_watched(monkeypatch, module, terminal, shown):
    kind = type("Stream", (io.StringIO,), {"__module__": module, "isatty": lambda self: terminal})
    monkeypatch.setattr(sys, "stderr", stream := kind())
    monkeypatch.setattr("astropy_dia.series.parallel.progress.QUIET_SECONDS", 0)
    report = reporter(None)
    for done in range(2, 5):
        report("search", done, 4)
        time.sleep(0.11)
    assert ("3/4 frames, 00:0" in stream.getvalue()) == shown
    assert stream.getvalue().endswith("left\n") == shown
