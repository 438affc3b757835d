"""What the benchmarks share: short attacked runs, how they are judged, and how results are shown."""

import resource
import sys
from time import perf_counter

import numpy as np

import rse_grid as rg
from rse_grid.grid.load import load_grid

ONSET_S = 0.3


def run(case, attacks, duration_s, *, model=None, seed=0, **tables):
    """Return the summary of a run with the default strategy and no time series."""
    network = {"case": case, "model": model} if model else {"case": case}
    campaign = {"duration_s": duration_s, "network": network, "output": {"series": False}, "attack": attacks}
    return rg.run(campaign | tables, seed=int(seed)).summary


def trip(line, start_s):
    return {"kind": "breaker", "lines": [list(line)], "start_s": start_s}


def push(bus, start_s, amplitude_mw=100):
    signal = {"shape": "step", "amplitude_mw": amplitude_mw}
    return {"kind": "actuator", "bus": bus, "start_s": start_s, "signal": signal}


def onset_s(seed):
    """Return a time between two frames, as a real event has."""
    return ONSET_S + float(np.random.default_rng(seed).uniform(0, 0.01))


def loaded_rows(grid, least_mw):
    """Return the branches that carry this much and island nothing."""
    return np.flatnonzero((abs(grid.flow_mw) >= least_mw) & ~grid.bridges).tolist()


def named(summary, within_s, episode=-1):
    """Tell whether an episode's attack was named, or was in the reported tie, in time."""
    delay_s = summary["episodes"][episode]["identified_after_s"]
    return delay_s is not None and delay_s <= within_s + 1e-9


def timed_run(case, rate_hz=100):
    """Move a breaker every 2 s for 20 s. Return the summary, the work on each frame in s, and the peak MB."""
    started = perf_counter()
    grid = load_grid(case)
    reading_s, work_s = perf_counter() - started, []

    def timed(site):
        defence = site.defence(lambda belief: site.feedback(belief) - belief.injection_pu)
        step = defence.step

        def timed_step(frame, now_s):
            started = perf_counter()
            command = step(frame, now_s)
            work_s.append(perf_counter() - started)
            return command

        defence.step = timed_step
        return defence

    rows = np.random.default_rng(0).choice(loaded_rows(grid, 20), 5, replace=False)
    attacks = [trip(grid.lines[row], 1.003 + 4 * i) | {"stop_s": 3.007 + 4 * i} for i, row in enumerate(rows)]
    campaign = {
        "duration_s": 20,
        "step_s": 1 / rate_hz,
        "network": {"case": case, "model": "machines"},
        "attack": attacks,
    }
    summary = rg.run(campaign | {"output": {"series": False}}, strategy=timed).summary
    summary["timing"]["setup_s"] += reading_s
    return summary, np.array(work_s), peak_memory_mb()


def peak_memory_mb():
    """Return the most memory that this process has held so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def share(outcomes):
    return f"{sum(outcomes)} of {len(outcomes)}"


def print_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_header(*cells):
    print()
    print_row(*cells)
    print("|" + "---|" * len(cells))
