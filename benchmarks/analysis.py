"""The predictions and the advice of `rse-grid analyze`, against simulation on the nonlinear plant.

Run: python benchmarks/analysis.py [--network ieee39] [--model per-bus] [--seeds 5]
"""

import argparse
import time

import numpy as np

import rse_grid as rg

START_S, WATCHED_S = 0.5, 0.35
DEADLINE_S = {"breaker": 0.1, "actuator": 0.2}


def single_events(analysis):
    """Each trip and each actuator step alone, as an attack table, with its predicted time."""
    for mode in analysis.summary["modes"]:
        predicted_s = mode["identified_after_s"] or np.inf
        if mode["lines"] and not mode["actuators"]:
            yield {"kind": "breaker", "lines": mode["lines"]}, predicted_s
        elif mode["actuators"] and not mode["lines"]:
            step = {"shape": "step", "amplitude_mw": 100}
            yield {"kind": "actuator", "bus": mode["actuators"][0], "signal": step}, predicted_s


def named_after_s(campaign, attack, seed):
    run = rg.run(campaign | {"attack": [attack | {"start_s": START_S}]}, seed=seed)
    return run.summary["episodes"][0]["identified_after_s"] or np.inf


def measure(campaign, buses, seeds):
    """Return a row of the table for PMUs at these buses, and print the events that are far off."""
    campaign = campaign | {"sensors": {"buses": buses}}
    ratios, prompt, agreed = [], [], []
    for number, (attack, predicted_s) in enumerate(single_events(rg.analyze(campaign))):
        times_s = np.array([named_after_s(campaign, attack, number * seeds + seed) for seed in range(seeds)])
        prompt += list(times_s <= DEADLINE_S[attack["kind"]] + 1e-9)
        median_s = np.median(times_s)
        if np.isfinite([predicted_s, median_s]).all():
            ratios.append(predicted_s / median_s)
        agreed.append(predicted_s == median_s or 0.5 - 1e-9 <= predicted_s / median_s <= 2 + 1e-9)
        if not agreed[-1]:
            print(f"  {attack.get('lines') or attack['bus']}: predicted {predicted_s} s, simulated {times_s}")
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    return f"{sum(agreed)} of {len(agreed)} | {spread} | {np.mean(prompt):.1%}"


def strategic(seeds=50):
    """Return the rows for the bundled strategic attack, as it is and once sensor 2 is protected."""
    exposed = rg.load_campaign("strategic")
    keys = {key: getattr(exposed, key) for key in ("duration_s", "step_s", "system")}
    mended = keys | {"defence": {"strategy": "mm-feedback", "hypotheses": [{"sensors": [1]}, {}]}}
    found = {
        "the strategic attack": [],
        "its signal, after the mend": [],
        "planned again, after the mend": [],
    }
    for seed in range(seeds):
        first = rg.run(exposed, seed=seed)
        signal = {"shape": "piecewise", "amplitude": 1, "points": list(first.true_attack["y:1"].items())}
        attacks = (
            {"kind": "sensor", "bus": 1, "signal": signal},
            dict(exposed.attack[0]) | {"best_effort": True},
        )
        runs = first, *(rg.run(mended | {"attack": [attack]}, seed=seed) for attack in attacks)
        for figures, run in zip(found.values(), runs, strict=True):
            odds = run.probabilities
            leads = (odds[odds.attack == "sensor 1"].probability > 0.5).mean()
            figures.append((leads, run.true_attack["y:1"].std() / np.sqrt(exposed.system.R[0][0])))
    return ["| {} | {:.1%} | {:.1f} |".format(name, *np.mean(each, axis=0)) for name, each in found.items()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--network", default="ieee39")
    parser.add_argument("--model", default="per-bus")
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    campaign = {
        "duration_s": START_S + WATCHED_S,
        "network": {"case": options.network, "model": options.model},
        "defence": {"strategy": "none"},
        "output": {"series": False},
    }
    buses = rg.run(campaign | {"output": {}}).buses.index.tolist()
    started = time.perf_counter()
    advised = rg.analyze(campaign).summary["advice"]["sufficient_pmus"]
    print(f"The analysis took {time.perf_counter() - started:.1f} s, and advises PMUs at {advised}.")

    drawn = [buses[row] for row in np.random.default_rng(0).choice(len(buses), len(advised), replace=False)]
    sets = {"every bus": buses, "advised": advised, "drawn at random": drawn}
    rows = [f"| {name} | {len(at)} | {measure(campaign, at, options.seeds)} |" for name, at in sets.items()]
    print("| PMUs | Count | Within a factor of 2 | Predicted / simulated | Named in time |")
    print("\n".join(["|---" * 5 + "|", *rows]))
    print("\n| Attack | True hypothesis leads | Size, in standard deviations of the noise |")
    print("\n".join(["|---" * 3 + "|", *strategic()]))


if __name__ == "__main__":
    main()
