"""What the benchmarks share: short attacked runs, how they are judged, and how results are shown."""

import resource
import sys

import numpy as np

import rse_grid as rg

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
