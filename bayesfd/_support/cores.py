"""Sharing jobs among this machine's cores, unasked. The results are those of a serial run.

On Linux the workers are forked, as PyMC's are: they start at once, hold the data already, and do
not share Python's lock. Elsewhere forking is unsafe, so they are threads.
"""

from __future__ import annotations

import mmap
import multiprocessing
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent import futures
from contextlib import suppress
from multiprocessing import connection
from typing import Any

import numpy as np

from bayesfd._support import progress
from bayesfd._support.arrays import Array
from bayesfd._support.errors import FormulaError

WORTH_SHARING = 0.4  # seconds of work
_POLL = 0.1
_CAN_FORK = sys.platform == "linux"
Job = Callable[[], Any]


def core_count() -> int:
    """One inside a worker, of ours or of the user's, whose siblings have the other cores."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or multiprocessing.parent_process() is not None:
        return 1
    if given := os.environ.get("BAYESFD_CORES"):
        if not given.isdigit() or not int(given):
            raise FormulaError(
                f"BAYESFD_CORES must be a whole number of at least 1, not {given!r}."
            )
        return int(given)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def shared_counters(count: int) -> Array:
    """Zeros that forked workers can write and their parent can read."""
    return np.frombuffer(mmap.mmap(-1, 8 * count), np.int64)


def across_cores(jobs: Sequence[Job], watch: Callable[[int], None], fork: bool = True) -> list[Any]:
    """Each job's result; the first error ends them all. `watch` is told, several times a second,
    how many are done. Jobs that mostly run outside Python's lock need no `fork`."""
    results: dict[int, Any] = {}
    if (workers := min(core_count(), len(jobs))) > 1:
        share = _in_processes if fork and _CAN_FORK else _in_threads
        share(jobs, workers, results, watch)
    for number, job in enumerate(jobs):
        if number not in results:  # which includes those of a worker that died
            results[number] = job()
            watch(len(results))
    return [results[number] for number in range(len(jobs))]


def _in_threads(
    jobs: Sequence[Job], workers: int, results: dict[int, Any], watch: Callable[[int], None]
) -> None:
    pool = futures.ThreadPoolExecutor(workers)
    try:
        numbers = {pool.submit(job): number for number, job in enumerate(jobs)}
        for future, number in numbers.items():
            while not futures.wait([future], _POLL).done:
                watch(len(results))
            results[number] = future.result()
            watch(len(results))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _in_processes(
    jobs: Sequence[Job], workers: int, results: dict[int, Any], watch: Callable[[int], None]
) -> None:
    context, processes, pipes = multiprocessing.get_context("fork"), [], list[Any]()
    try:
        # Where no process can be made, the caller does the jobs.
        with suppress(OSError), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of forking beside idle threads
            taken = context.Value("q", 0)
            for _ in range(workers):
                ours, theirs = context.Pipe(duplex=False)
                process = context.Process(target=_work, args=(jobs, taken, theirs), daemon=True)
                process.start()
                theirs.close()
                processes.append(process)
                pipes.append(ours)
        while pipes and len(results) < len(jobs):
            ready: list[Any] = connection.wait(pipes, _POLL)
            for pipe in ready:
                try:
                    number, result, error = pipe.recv()
                except (EOFError, OSError):
                    pipes.remove(pipe)
                    continue
                if error is not None:
                    raise error
                results[number] = result
            watch(len(results))
    finally:
        for process in processes:
            process.kill()
            process.join()


def _work(jobs: Sequence[Job], taken: Any, pipe: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers
    progress.silence()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(Exception):  # an error that cannot be sent is met again by the parent
        while True:
            with taken.get_lock():
                number, taken.value = taken.value, taken.value + 1
            if number >= len(jobs):
                break
            try:
                pipe.send((number, jobs[number](), None))
            except Exception as error:
                pipe.send((number, None, error))
    os._exit(0)  # without flushing the buffers that are the parent's


def _end_with_parent() -> None:
    parent = os.getppid()
    while os.getppid() == parent:
        threading.Event().wait(1)
    os._exit(1)
