"""What a whole run costs, beside release f9b5fbd, a bare compiled kernel, ANDES and TOPS.

python benchmarks/speed.py [runs] [command] [large]

runs: `rg.run` for 10 s of the machines model through one trip, at 100 frames a second, with no time series.
Each figure is the least CPU time of some warm repeats. With no detector, the release gets a strategy that
does nothing. ANDES and TOPS simulate the same machines at the same step, with no PMUs, drift or scores.

command: the wall time of `rse-grid run breaker` in a fresh checkout of the last commit, and repeated.

large: case9241pegase from an empty cache, on one thread, at 30 frames a second. It takes over ten minutes,
and runs only if it is named.
"""

import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import release
from plant import FRAMES, STEP_S, TRIP_FRAME, TRIPS, bare_runner, least_ms
from threadpoolctl import threadpool_limits
from trials import print_header, print_row, run, timed_run, trip

import rse_grid as rg

TRIP_S, DURATION_S = TRIP_FRAME * STEP_S, FRAMES * STEP_S
ROUNDS = 3  # the two sides take turns, since the speed of a shared machine wanders


class Idle:
    """The release's quickest defence."""

    def __init__(self, site):
        self._command = rg.Command(none := np.zeros(len(site.actuators)))
        self.belief = rg.Belief(0.0, np.zeros(len(site.states)), none, np.zeros(len(site.channels)))

    def step(self, frame, now_s):
        return self._command


def campaign(case):
    return {
        "duration_s": DURATION_S,
        "network": {"case": case, "model": "machines"},
        "attack": [{"kind": "breaker", "lines": [TRIPS[case]], "start_s": TRIP_S}],
        "output": {"series": False},
    }


def time_runs():
    idle = {"strategy": Idle} if release.INSIDE else {"strategy": "none", "detector": "none"}
    return [
        [
            least_ms(lambda c=case, o=options: rg.run(campaign(c), **o), 5)[0]
            for options in ({"strategy": "mm-reject"}, idle)
        ]
        for case in TRIPS
    ]


def peer_cell(peer, case, ours_ms):
    from rse_grid.grid.load import load_grid

    keys = {"plant.load_drift_percent": 0, "output.series": True, "duration_s": DURATION_S + STEP_S}
    ours = rg.run(campaign(case), strategy="none", detector="none", set=keys).frequency.to_numpy()
    with warnings.catch_warnings(action="ignore"):
        simulate = peer(load_grid(case), TRIPS[case], TRIP_S, DURATION_S, STEP_S)
        started = time.process_time()
        theirs = simulate()
    ms, apart = 1000 * (time.process_time() - started), abs(theirs - ours[FRAMES]).max() / abs(ours).max()
    return f"{ms:,.0f} ms ({ms / ours_ms:.0f} times; ends {apart:.1%} of the swing apart)"


def runs():
    from peers import in_andes, in_tops

    with release.checkout() as options:
        rounds = [[inside(options, time_runs), time_runs()] for _ in range(ROUNDS)]
    print_header("Case", "`mm-reject`", "Release", "No detector", "Release", "Bare kernel", "ANDES", "TOPS")
    for case, old, new in zip(TRIPS, *np.min(rounds, axis=0), strict=True):
        pairs = [f"{n:.1f} ms | {o:.0f} ms ({o / n:.1f} times)" for o, n in zip(old, new, strict=True)]
        bare_ms = least_ms(bare_runner(case), 15)[0]
        peers = [peer_cell(peer, case, new[1]) for peer in (in_andes, in_tops)]
        print_row(f"`{case}`", *pairs, f"{bare_ms:.1f} ms (1/{new[1] / bare_ms:.1f})", *peers)


def command():
    def timed(options):
        words = [sys.executable, "-c", "from rse_grid.cli import main; main()", "run", "breaker"]
        started = time.perf_counter()
        said = subprocess.run(words, capture_output=True, text=True, check=True, **options).stderr
        return time.perf_counter() - started, "compiling" in said

    with release.checkout() as old, release.checkout("HEAD") as new:
        (old_first_s, _), (first_s, announced) = timed(old), timed(new)
        old_s, new_s = np.min([[timed(old)[0], timed(new)[0]] for _ in range(2 * ROUNDS)], axis=0)
    print_header("`rse-grid run breaker`", "Now", "Release")
    print_row(
        "First" + ", which says that it is compiling" * announced, f"{first_s:.1f} s", f"{old_first_s:.1f} s"
    )
    print_row("Repeated", f"{new_s:.2f} s", f"{old_s:.2f} s ({old_s / new_s:.1f} times)")


def time_large():
    run(
        "ieee39", [trip(TRIPS["ieee39"], 0.3)], 0.5, model="machines"
    )  # which compiles, once for each install
    summary, work_s, peak_mb = timed_run("case9241pegase", 30)
    named = sum(episode["identified_after_s"] is not None for episode in summary["episodes"])
    frames_ms = (1e3 * each(work_s) for each in (np.mean, np.median, np.max))
    return [summary["timing"]["setup_s"], *frames_ms, peak_mb, named]


def large():
    print_header("", "Set-up, s", "A frame: mean, ms", "Median", "Slowest", "Peak MB", "Trips named, of 5")
    for name, commit in (("Now", "HEAD"), ("Release", release.RELEASE)):
        with release.checkout(commit) as options:
            options["env"] |= {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
            print_row(name, *(f"{value:,.1f}".removesuffix(".0") for value in inside(options, time_large)))


def inside(options, function):
    """Call one of this file's functions in a checkout."""
    command = [sys.executable, Path(__file__).resolve(), "--inside", function.__name__]
    return json.loads(subprocess.check_output(command, **options))


if __name__ == "__main__":
    with threadpool_limits(1):
        if sys.argv[1:2] == ["--inside"]:
            print(json.dumps({"time_runs": time_runs, "time_large": time_large}[sys.argv[2]]()))
        else:
            for part in sys.argv[1:] or ["runs", "command"]:
                {"runs": runs, "command": command, "large": large}[part]()
