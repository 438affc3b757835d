"""Replays of grids that have moved from their case, and the memory that a long recording takes.

python benchmarks/replay.py trips | memory
"""

import copy
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rse_grid as rg
from rse_grid.files import bundled
from rse_grid.grid.load import load_case, load_grid

TRIP_S, TRIPS = 1.005, 20


def moved(name, rng):
    """Return the network with each load and each generator 10 to 20 % off the case, and its machine table."""
    net = copy.deepcopy(load_case(name).net)
    load, dispatch = (
        1 + rng.choice([-1, 1], len(t)) * rng.uniform(0.1, 0.2, len(t)) for t in (net.load, net.gen)
    )
    gained_mw = net.load.p_mw @ (load - 1)
    net.load[["p_mw", "q_mvar"]] *= load[:, None]
    net.gen["p_mw"] *= dispatch * (net.gen.p_mw.sum() + gained_mw) / (net.gen.p_mw @ dispatch)
    table = bundled("networks") / f"{name}.csv"
    return net, table if table.exists() else None


def as_recorded(frames, rng):
    """Give angles a reference 0.04 Hz off nominal, times to the ms, and 2 % each of lost rows and cells."""
    angles = frames.filter(like="va_degree").add(14.4 * frames.index + rng.uniform(0, 360), axis=0)
    angles = ((angles + 180) % 360 - 180).mask(rng.random(angles.shape) < 0.02)
    return angles.set_axis(np.round(angles.index, 3))[rng.random(len(angles)) > 0.02]


def trips():
    print("| Network | Frames/s | Named, all PMUs | Named, half | Early alarms |\n|---|---|---|---|---|")
    for name, rate_hz in (("ieee14", 50), ("ieee39", 30), ("ieee118", 60)):
        rng = np.random.default_rng(0)
        named, early = np.zeros(2, dtype=int), 0
        for seed in range(TRIPS):
            if seed % 5 == 0:
                net, table = moved(name, rng)
                grid = load_grid(net, dynamics=table)
            line = list(grid.lines[rng.choice(np.flatnonzero((abs(grid.flow_mw) > 20) & ~grid.bridges))])
            campaign = {
                "duration_s": TRIP_S + 0.1,
                "network": {"case": net, "dynamics": table, "model": "machines"},
                "sensors": {"rate_hz": rate_hz},
                "attack": [{"kind": "breaker", "lines": [line], "start_s": TRIP_S}],
            }
            frames = as_recorded(rg.run(campaign, strategy="none", seed=seed).measurements, rng)
            for column, share in enumerate((1.0, 0.5)):
                some = frames.sample(frac=share, axis=1, random_state=seed)
                alarms = rg.replay(some, network=name).summary["alarms"]
                early += sum(alarm["time_s"] < TRIP_S for alarm in alarms)
                named[column] += any(
                    [line] == one["lines"] for a in alarms for one in (a, *a["alternatives"])
                )
        print(f"| `{name}` | {rate_hz} | {named[0]} of {TRIPS} | {named[1]} of {TRIPS} | {early} |")


def memory():
    grid, rng = load_grid("ieee39"), np.random.default_rng(0)
    columns = [f"va_degree:{bus}" for bus in grid.buses]
    print("| Frames | CSV | Parquet |\n|---|---|---|")
    for count in (20_000, 100_000):
        angles = np.angle(grid.voltage_pu, deg=True) + rng.normal(0, 0.05, (count, len(columns)))
        frames = pd.DataFrame(angles, pd.Index(np.arange(count) / 50, name="time_s"), columns).round(3)
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder, name) for name in ("long.csv", "long.parquet")]
            frames.to_csv(paths[0])
            frames.to_parquet(paths[1])
            print(f"| {count:,} | " + " | ".join(f"{peak_mb(path):.0f} MB" for path in paths) + " |")


def peak_mb(path):
    code = "import sys, rse_grid; rse_grid.replay(sys.argv[1], network='ieee39')\n"
    code += "print(open('/proc/self/status').read())"
    status = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    return int(status.partition("VmHWM:")[2].split()[0]) / 1000


if __name__ == "__main__":
    {"trips": trips, "memory": memory}[sys.argv[1]]()
