"""A million curves from Zarr on a local Dask cluster: time, the memory of all processes together,
and whether killing a worker on the way changes the fit. Linux only."""

import argparse
import os
import signal
import tempfile
import threading
import time

import dask.array as da
import numpy as np
import psutil
from dask.distributed import Client, LocalCluster

import bayesfd as bfd

CHUNK = 4000


def write(path, rows, points):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, points)
    scores = rng.standard_normal((rows, 12), np.float32)
    waves = (np.cos(np.pi * np.arange(12)[:, None] * t) / np.arange(1, 13)[:, None]).astype("f4")
    lazy = da.from_array(scores, (CHUNK, 12)).map_blocks(np.dot, waves, chunks=(CHUNK, points))
    lazy.to_zarr(path, compressors=None)
    return 0.5 * scores[:, 1] - 0.3 * scores[:, 3] + rng.normal(size=rows), t


class Peak(threading.Thread):
    """Of this process and its workers, shared pages counted once."""

    daemon, gb = True, 0.0

    def run(self):
        while True:
            try:
                family = [psutil.Process(), *psutil.Process().children(recursive=True)]
                self.gb = max(self.gb, sum(each.memory_full_info().pss for each in family) / 1e9)
            except psutil.Error:  # one ended meanwhile
                pass
            time.sleep(0.25)


def fit(term, y, path, t):
    start = time.perf_counter()
    model = bfd.FGAM(f"y ~ {term}", {"y": y, "x": bfd.Curves(da.from_zarr(path), t)})
    return model.fit(random_seed=1).draws("x"), time.perf_counter() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--points", type=int, default=1440)
    parser.add_argument("--term", default="lf(x)")
    args, peak = parser.parse_args(), Peak()
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with tempfile.TemporaryDirectory() as folder:
        y, t = write(path := f"{folder}/x.zarr", args.rows, args.points)
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
            peak.start()
            first, seconds = fit(args.term, y, path, t)
            print(f"{args.rows:,} curves, {args.term}: {seconds:.0f} s, at most {peak.gb:.1f} GB")
            victim = next(iter(client.run(os.getpid).values()))
            threading.Timer(seconds / 4, os.kill, (victim, signal.SIGKILL)).start()
            second, seconds = fit(args.term, y, path, t)
            assert victim not in client.run(os.getpid).values()
            print(f"With a worker killed: {seconds:.0f} s, at most {peak.gb:.1f} GB")
            print(f"The draws are the same: {first.equals(second)}")
