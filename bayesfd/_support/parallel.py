"""Running many jobs, on any executor, with the numbers of a serial run."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from bayesfd._support import progress
from bayesfd._support.arrays import Array
from bayesfd._support.cores import WORTH_SHARING, across_cores
from bayesfd._support.errors import whole_number
from bayesfd._support.types import Executor

_lock = threading.Lock()
_limiters: list[Any] = []

_BATCHES = 100


def resolve_seed(seed: Any) -> int:
    """The given seed, or a fresh one that the result can record."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**31))
    return whole_number(seed, "random_seed", 0, 2**64 - 1)


def child_seeds(seed: int, count: int) -> list[int]:
    return [int(state) for state in np.random.SeedSequence(seed).generate_state(count)]


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Our matrices are small: more BLAS threads only fight the chains, and change rounding."""
    with _lock:
        _limiters.append(None if _limiters else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _limiters.pop()
            if limiter is not None:
                limiter.restore_original_limits()


def _attempt(job: Callable[[], Any]) -> Any:
    try:
        with one_blas_thread():
            return job()
    except Exception as error:
        return error


def attempt_all(
    jobs: Sequence[Callable[[], Any]], executor: Executor | None = None, label: str = "Fitting"
) -> list[Any]:
    """Each job's result, or the exception that it raised, in order."""
    results, futures = [], []
    if executor is not None:
        executor = (
            executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        )
        futures = [executor.submit(_attempt, job) for job in jobs]
    try:
        with progress.task(label, len(jobs)) as task:
            for result in [f.result for f in futures] or [partial(_attempt, job) for job in jobs]:
                try:
                    results.append(result())
                except (Exception, CancelledError) as error:  # its worker died
                    results.append(error)
                task.advance()
    finally:
        for future in futures:
            future.cancel()
    return results


def by_rows(work: Callable[[slice], Array], rows: Iterable[slice], label: str) -> Array:
    """`work` of each block of rows, joined along its second axis."""

    def job(batch: list[slice]) -> Array:
        return np.concatenate([work(each) for each in batch], axis=1)

    parts = list(rows)
    size = -(-len(parts) // _BATCHES)
    jobs = [partial(job, parts[j : j + size]) for j in range(0, len(parts), size)]
    return np.concatenate(run_all(jobs, label=label), axis=1)


def run_all(
    jobs: Sequence[Callable[[], Any]],
    executor: Executor | None = None,
    label: str = "Fitting",
    fork: bool = True,
    is_long: bool = False,
) -> list[Any]:
    """Each job's result, for work that is of no use with a part missing. With no executor, the
    first job shows whether the rest are worth sharing among the cores, unless that is known."""
    if executor is not None:
        results = attempt_all(jobs, executor, label)
        for result in results:
            if isinstance(result, BaseException):
                raise result
        return results
    with progress.task(label, len(jobs)) as task, one_blas_thread():
        results = []
        for job in [] if is_long else jobs:
            start = time.perf_counter()
            results.append(job())
            task.advance()
            if (time.perf_counter() - start) * (len(jobs) - len(results)) > WORTH_SHARING:
                break
        first = len(results)
        rest = across_cores(jobs[first:], lambda done: task.advance(first + done - task.done), fork)
    return results + rest
