"""Running many jobs, on any executor, with the numbers of a serial run."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from bayesfd._support.errors import whole_number
from bayesfd._support.types import Executor

_lock = threading.Lock()
_limiters: list[Any] = []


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


def attempt_all(jobs: Sequence[Callable[[], Any]], executor: Executor | None = None) -> list[Any]:
    """Each job's result, or the exception that it raised, in order."""
    if executor is None:
        return [_attempt(job) for job in jobs]
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    futures = [executor.submit(_attempt, job) for job in jobs]
    results = []
    try:
        for future in futures:
            try:
                results.append(future.result())
            except (Exception, CancelledError) as error:  # its worker died
                results.append(error)
    finally:
        for future in futures:
            future.cancel()
    return results


def run_all(jobs: Sequence[Callable[[], Any]], executor: Executor | None = None) -> list[Any]:
    """Each job's result, for work that is of no use with a part missing."""
    results = attempt_all(jobs, executor)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results
