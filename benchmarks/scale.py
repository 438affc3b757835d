"""The defence's cost against the size of the network, beside the exact bank and FilterPy.

python benchmarks/scale.py [NETWORK ...]

Each network runs in a new process with an empty cache, for 20 s in which a breaker moves every 2 s. With no
arguments it also draws docs/images/scale.svg.
"""

import multiprocessing
import os
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits
from trials import print_header, print_row, timed_run

import rse_grid as rg
from rse_grid.campaign.tables.setup import Setup
from rse_grid.detectors.monitor.tracker import Tracker
from rse_grid.study.rigs.physical import GridRig

NETWORKS = ("ieee14", "ieee39", "ieee118", "ieee300", "case1354pegase")
WHOLE_BANK_BUSES = 118
FILTERPY_BUSES = 1354


def rig_of(case, path="screened"):
    return GridRig(
        Setup.model_validate({"network": {"case": case, "model": "machines"}, "defence": {"path": path}})
    )


def median_s(step, count):
    times = []
    for frame in range(count):
        started = perf_counter()
        step(frame)
        times.append(perf_counter() - started)
    return np.median(times)


def peers(case):
    """Return the set-up from the cache, and the seconds for a quiet frame of each way to watch every branch.

    Where a bank is too large to run, one of its filters is timed and multiplied by the number of branches.
    """
    started = perf_counter()
    rig = rig_of(case)
    defence, warm_s = rig.defence("mm-reject"), perf_counter() - started
    buses, filters, plant = len(rig.grid.buses), len(rig.grid.branches) + 1, rig.plant(0)
    frames = [rg.Frame(k / 100, plant.measure()) for k in range(60)]
    with threadpool_limits(1, "blas"):
        costs = {"screened": median_s(lambda k: defence.step(frames[k]), 60)}
        if buses <= WHOLE_BANK_BUSES:
            bank = rig_of(case, "exact").defence("mm-reject")
            costs["exact"] = median_s(lambda k: bank.step(frames[k]), 60)
        else:
            one = Tracker(rig.plan.design)
            costs["exact"] = filters * median_s(
                lambda k: one.update(k / 100, rig.plan.design.channels.read(frames[k].values)), 60
            )
        if buses <= FILTERPY_BUSES:
            costs["filterpy"] = filters * filterpy_s(rig, frames)
    return warm_s, buses, costs


def filterpy_s(rig, frames):
    from filterpy.kalman import KalmanFilter

    from rse_grid.models.modes import GridModes

    mode = GridModes(rig.model, rig.pmus, rig.actuators, 0.01).unattacked(frozenset())
    peer = KalmanFilter(len(mode.A), len(mode.C))
    peer.F, peer.H, peer.Q, peer.R, peer.P = mode.A, mode.C, mode.Q, mode.R, mode.Q.copy()
    peer.predict()
    peer.update(frames[0].values - mode.output_offset)  # any gain takes as long as the steady one

    def step(k):
        peer.predict_steadystate()
        peer.update_steadystate(frames[k].values - mode.output_offset)
        return peer.y.T @ peer.SI @ peer.y  # FilterPy's own likelihood would factorise S at every frame

    return median_s(step, 15)


def in_new_process(job, case):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(job, (case,))


def draw(costs):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    curves = [
        ("filterpy", "FilterPy, a steady filter for each branch", "#D55E00", 0),
        ("exact", "exact bank", "#E69F00", WHOLE_BANK_BUSES),
        ("screened", "screened (the default)", "#0072B2", np.inf),
    ]
    for key, label, colour, whole_buses in curves:
        buses, ms = np.array([(size, 1e3 * cost[key]) for size, cost in costs.items() if key in cost]).T
        axes.loglog(buses, ms, color=colour, label=label)
        faces = [colour if size <= whole_buses else "white" for size in buses]
        axes.scatter(buses, ms, facecolors=faces, edgecolors=colour, zorder=3)
    axes.axhline(10, color="grey", linestyle=":", label="100 frames a second")
    axes.set(xlabel="buses", ylabel="work on a quiet frame, ms")
    axes.set_title("Hollow points: one filter's time, multiplied by the number of filters", fontsize=9)
    axes.legend(frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "scale.svg", metadata={"Date": None})


def main(cases):
    columns = (
        "Mean, ms",
        "p99, ms",
        "Slowest, ms",
        "Cold set-up, s",
        "Cached, s",
        "Peak memory, MB",
        "Trips named",
    )
    print_header("Network", *columns, "Exact bank / screened", "FilterPy / screened")
    costs = {}
    for case in cases or NETWORKS:
        with tempfile.TemporaryDirectory() as os.environ["RSE_GRID_CACHE"]:
            summary, work_s, peak_mb = in_new_process(timed_run, case)
            warm_s, buses, cost = in_new_process(peers, case)
        costs[buses] = cost
        print_row(
            f"`{case}`",
            *(f"{1e3 * value:.2f}" for value in (work_s.mean(), np.percentile(work_s, 99))),
            f"{1e3 * work_s.max():.0f}",
            *(f"{value:.1f}" for value in (summary["timing"]["setup_s"], warm_s)),
            f"{peak_mb:,.0f}",
            f"{sum(episode['identified_after_s'] is not None for episode in summary['episodes'])} of 5",
            *(f"{cost[key] / cost['screened']:,.0f}" if key in cost else "" for key in ("exact", "filterpy")),
        )
    if not cases:
        draw(costs)


if __name__ == "__main__":
    main(sys.argv[1:])
