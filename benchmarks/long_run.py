"""Peak memory and speed of a run against its duration, each in a fresh process.

Usage: python benchmarks/long_run.py [NETWORK [SECONDS ...]]
"""

import multiprocessing
import sys
import tempfile
from pathlib import Path

from trials import peak_memory_mb

import rse_grid as rg


def measure(network, duration_s):
    result = rg.run({"duration_s": duration_s, "network": {"case": network}})
    peak_mb = peak_memory_mb()
    streamed_mb = sum(path.stat().st_size for path in Path(tempfile.gettempdir()).rglob("*.parquet")) / 1e6
    summary = result.summary
    speed = duration_s / summary["timing"]["loop_s"]
    return f"| {duration_s:g} | {summary['frames']:,} | {peak_mb:.0f} | {streamed_mb:.0f} | {speed:.1f} |"


def use_folder(folder):
    tempfile.tempdir = folder


def main(network="ieee39", *durations):
    print("| Duration, s | Frames | Peak memory, MB | Streamed, MB | Times real time |")
    print("|---|---|---|---|---|")
    for duration_s in map(float, durations or (60, 600)):
        with (
            tempfile.TemporaryDirectory() as folder,
            multiprocessing.get_context("spawn").Pool(1, use_folder, [folder]) as pool,
        ):
            print(pool.apply(measure, (network, duration_s)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
