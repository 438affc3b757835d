"""The monitor against field noise, coordinated attacks and weak ones, on the built-in plant.

python benchmarks/coordinated.py [alarms] [generators] [pmus] [hidden] [weak] [--runs N] [--networks A,B]
                                 [--rate 30] [--model machines] [--seed K] [--misses]

An attack is named whole if the belief at the end is that attack, or has it as an alternative, and no alarm
accuses anything else. A hidden trip is detected by any alarm, or as unexplained.
"""

import argparse

import numpy as np
from trials import loaded_rows, print_header, print_row, share

import rse_grid as rg
from rse_grid.grid.load import load_grid

START_S = 1.0
FALSE_ALARMS = ((0.1, 60), (100, 15), (1000, 3))  # how many an hour are asked for, and the minutes to run


def watch(case, attacks, duration_s, options, seed, model=None, sensors=(), **defence):
    """Return the summary of a run with the monitor and no control, and each new belief with its time."""
    beliefs = []

    def note(belief):
        if not beliefs or belief.probabilities is not beliefs[-1].probabilities:
            beliefs.append(belief)
        return np.zeros_like(belief.injection_pu)

    model = model or options.model
    campaign = {
        "duration_s": duration_s,
        "network": {"case": case, "model": model} if model else {"case": case},
        "sensors": {"rate_hz": options.rate, **dict(sensors)},
        "defence": defence,
        "output": {"series": False},
        "attack": attacks,
    }
    return rg.run(campaign, strategy=lambda site: site.defence(note), seed=int(seed)).summary, beliefs


def signal(kind, bus, start_s, **wave):
    return {"kind": kind, "bus": bus, "start_s": start_s, "signal": {"shape": "step", **wave}}


def is_whole(summary, beliefs, options):
    truth, last = rg.Description.from_json(summary["episodes"][-1]), beliefs[-1]
    whole = truth in (last.attack, *last.alternatives) and not summary["wrong_alarms"]
    if options.misses and not whole:
        print("#", truth, "->", [(round(belief.time_s, 2), str(belief.attack)) for belief in beliefs][-8:])
    return whole


def alarms(options):
    print_header(
        "`ieee39`, field noise: alarms asked for, an hour", "Minutes", "Alarms", "An hour", "Unexplained"
    )
    for rate, minutes in FALSE_ALARMS:
        minutes *= options.runs / 20
        noise = {"noise": "field"}
        summary, _ = watch(
            "ieee39", [], 60 * minutes, options, options.seed, None, noise, false_alarms_per_hour=rate
        )
        count = len(summary["alarms"])
        print_row(
            f"{rate:g}", f"{minutes:g}", count, f"{60 * count / minutes:.0f}", len(summary["unexplained"])
        )
        if options.misses:
            print(
                "#",
                [(alarm["time_s"], str(rg.Description.from_json(alarm))) for alarm in summary["alarms"]][:12],
            )


def generators(options):
    print_header("One to four generators, named whole", "Steps of 100 MW", "Ramps of 200 MW over 15 s")
    for case in options.networks:
        grid, cells = load_grid(case), []
        for wave, size_mw, lasting_s in (({}, 100, 2), ({"shape": "ramp", "rise_s": 15}, 200, 15)):
            outcomes = []
            for run in range(options.runs):
                rng = np.random.default_rng([options.seed, run, size_mw])
                start_s, sign = START_S + rng.random() / options.rate, rng.choice([-1, 1])
                attacks = [
                    signal(
                        "actuator", grid.generators[row], start_s, amplitude_mw=int(sign * size_mw), **wave
                    )
                    for row in rng.choice(len(grid.generators), 1 + run % 4, replace=False)
                ]
                outcomes.append(is_whole(*watch(case, attacks, START_S + lasting_s, options, run), options))
            cells.append(share(outcomes))
        print_row(f"`{case}`", *cells)


def pmus(options):
    print_header("Up to 20 % of the PMUs shifted together by 1° to 5°", "Named whole")
    for case in options.networks:
        buses, outcomes = load_grid(case).buses, []
        for run in range(options.runs):
            rng = np.random.default_rng([options.seed, run])
            chosen = [
                buses[row] for row in rng.choice(len(buses), rng.integers(2, len(buses) // 5 + 1), False)
            ]
            attack = signal(
                "sensor", chosen, START_S, amplitude_degree=rng.choice([-1, 1]) * rng.uniform(1, 5)
            )
            outcomes.append(is_whole(*watch(case, [attack], START_S + 1, options, run), options))
        print_row(f"`{case}`", share(outcomes))


def hidden(options):
    print_header("A trip hidden by the PMUs within two buses", "Detected within 2 s", "The line is named")
    for case in options.networks:
        grid, detected, named = load_grid(case), [], []
        rows = np.random.default_rng(options.seed).permutation(loaded_rows(grid, 20))[: options.runs]
        for row in rows:
            attack = {"kind": "false-data", "hide": [list(grid.lines[row])], "reach": 2, "start_s": START_S}
            summary, beliefs = watch(
                case, [attack], START_S + 2, options, row, "machines", {"magnitude": True}
            )
            detected.append(bool(summary["alarms"] or summary["unexplained"]))
            named.append(any(grid.lines[row] in belief.attack.lines for belief in beliefs))
            if options.misses and not detected[-1]:
                print("#", grid.lines[row], f"{grid.flow_mw[row]:.0f} MW", summary["events"])
        print_row(f"`{case}`", share(detected), share(named))


def weak(options):
    """Attacks near the threshold, with a quarter of the PMUs. Each new belief in an attack counts once."""
    grid, judged = load_grid("ieee39"), []
    light = np.argsort(abs(grid.flow_mw) + 1e9 * grid.bridges)[:10]
    for run in range(6 * options.runs):
        rng = np.random.default_rng([options.seed, run])
        sensors, start_s = {"buses": 0.25, "placement_seed": run // 24}, START_S + rng.random() / options.rate
        attack = [
            {"kind": "breaker", "lines": [list(grid.lines[rng.choice(light)])], "start_s": start_s},
            signal("actuator", rng.choice(grid.generators), start_s, amplitude_mw=rng.uniform(5, 50)),
            signal("sensor", "random", start_s, amplitude_degree=rng.uniform(0.1, 0.5)),
        ][run % 3]
        model = ("per-bus", "machines")[run % 2]
        summary, beliefs = watch("ieee39", [attack], START_S + 1, options, run, model, sensors)
        truth = rg.Description.from_json(summary["episodes"][-1])
        said = {
            (belief.attack, round(belief.probabilities[belief.attack], 2))
            for belief in beliefs
            if belief.attack
        }
        judged += [(probability, attack == truth) for attack, probability in said]
        if options.misses and (wrong := [(str(each), p) for each, p in said if p >= 0.9 and each != truth]):
            print("#", model, truth, "->", wrong)
    print_header("Weak attacks on `ieee39`: probability given", "Beliefs that are right")
    for low, high in ((0.9, 1.01), (0.5, 0.9), (0.0, 0.5)):
        print_row(f"{low:g} to {min(high, 1):g}", share([right for p, right in judged if low <= p < high]))


def main():
    parts = {part.__name__: part for part in (alarms, generators, pmus, hidden, weak)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--runs", type=int, default=20, help="of each kind; the quiet runs go in proportion")
    parser.add_argument("--networks", type=lambda text: text.split(","), default=["ieee39", "ieee118"])
    parser.add_argument("--rate", type=int, default=30, help="frames a second")
    parser.add_argument("--model")
    parser.add_argument("--seed", type=int, default=21, help="seeds up to 20 served in development")
    parser.add_argument("--misses", action="store_true", help="print what was said of each miss")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
