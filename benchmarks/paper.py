"""The paper's two studies over ten seeds, and the speed and memory of the whole loop.

Run: python benchmarks/paper.py
"""

import numpy as np
from trials import peak_memory_mb

import rse_grid as rg

SEEDS = range(10)


def span(values, form):
    low, high = format(min(values), form), format(max(values), form)
    return low if low == high else f"{low} to {high}"


def switch_samples(summary, step_s):
    """How many samples after the change of attack the new one is named."""
    delay_s = summary["episodes"][-1]["identified_after_s"]
    return np.inf if delay_s is None else delay_s / step_s


def main():
    campaign = rg.load_campaign("paper-68")
    reject = [rg.run(campaign, seed=seed).summary for seed in SEEDS]
    feedback = [rg.run(campaign, seed=seed, strategy="mm-feedback").summary for seed in SEEDS]
    small = [rg.run("paper-benchmark", seed=seed).summary for seed in SEEDS]
    errors = [run["attack_rmse_identified_pu"] for run in reject]

    with_rejection, without = (
        np.radians([run["max_angle_deviation_degree"] for run in runs]) for runs in (reject, feedback)
    )
    paces = [campaign.duration_s / run["timing"]["loop_s"] for run in reject]
    peak_mb = peak_memory_mb()
    rows = [
        ("68 buses: mode accuracy", span([run["mode_accuracy"] for run in reject], ".3f"), "≥ 0.99"),
        ("samples to name the switch", span([switch_samples(run, 0.01) for run in reject], ".0f"), "≤ 3"),
        ("attack RMSE while the mode is right, p.u.", span(errors, ".2f"), "≤ 1.2"),
        ("state RMSE", span([run["state_rmse"] for run in reject], ".1e"), ""),
        ("largest angle error with mm-feedback, rad", span(without, ".0f"), ""),
        ("largest angle error with mm-reject, rad", span(with_rejection, ".2f"), ""),
        ("their ratio", span(without / with_rejection, ".0f"), "≥ 100"),
        ("loop against real time, median", f"{np.median(paces):.0f} times", "≥ 15"),
        ("loop against real time, fastest run", f"{max(paces):.0f} times", ""),
        ("peak memory of this process, MB", f"{peak_mb:.0f}", "≤ 500"),
        ("five states: mode accuracy", span([run["mode_accuracy"] for run in small], ".3f"), "≥ 0.97"),
        ("samples to name the switch", span([switch_samples(run, 1.0) for run in small], ".0f"), ""),
    ]
    print(f"| Figure | Over {len(SEEDS)} seeds | Target |\n|---|---|---|")
    for row in rows:
        print("| " + " | ".join(row) + " |")


if __name__ == "__main__":
    main()
