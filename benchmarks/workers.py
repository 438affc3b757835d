"""How `rse-grid compare` scales with workers and with runs. Each figure covers the whole command.

Usage: python benchmarks/workers.py speed [SEEDS]
       python benchmarks/workers.py memory [SEEDS]
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil

STEP = {"kind": "actuator", "bus": 32, "start_s": 0.1, "signal": {"shape": "step", "amplitude_mw": 100}}


def measure(duration_s, seeds, workers):
    """Return the runs, the wall time, and the peak memory in MB of the command and of a worker."""
    with tempfile.TemporaryDirectory() as folder:
        campaign = {"duration_s": duration_s, "network": {"case": "ieee39"}, "attack": [STEP]}
        Path(folder, "step.json").write_text(json.dumps(campaign))
        words = f"compare step.json --strategies none,mm-reject --seeds {seeds} --workers {workers} --out out"
        command = [sys.executable, "-c", "from rse_grid.cli import main; main()", *words.split()]
        started, own, worker = time.perf_counter(), 0, 0
        with psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
            while process.poll() is None:
                with suppress(psutil.Error):
                    own = max(own, process.memory_info().rss)
                    worker = max([worker, *(child.memory_info().rss for child in process.children())])
                time.sleep(0.2)
            if process.returncode:
                sys.exit(process.stderr.read().decode())
        elapsed_s = time.perf_counter() - started
        runs = pd.read_parquet(Path(folder, "out", "runs.parquet"))
    assert runs["error"].isna().all(), runs["error"].dropna().iloc[0]
    return runs.drop(columns=["step_mean_s", "step_p99_s"]), elapsed_s, own / 1e6, worker / 1e6


def speed(seeds=100):
    (one, one_s, *_), (two, two_s, *_) = (measure(10.0, seeds, workers) for workers in (1, 2))
    pd.testing.assert_frame_equal(one, two, check_exact=True)
    print(f"{len(one)} runs of 10 s: {one_s:.0f} s on one worker, {two_s:.0f} s on two.")
    print(f"Two are {one_s / two_s:.2f} times as fast, with the same results.")


def memory(seeds=50):
    print("| Runs | The command, MB | A worker, MB |\n|---|---|---|")
    for count in (seeds, 10 * seeds):
        runs, _, own_mb, worker_mb = measure(0.3, count, 1)
        print(f"| {len(runs):,} | {own_mb:.0f} | {worker_mb:.0f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] not in (["speed"], ["memory"]):
        sys.exit(__doc__)
    {"speed": speed, "memory": memory}[sys.argv[1]](*map(int, sys.argv[2:]))
