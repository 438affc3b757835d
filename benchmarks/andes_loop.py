"""An actuator attack in closed loop on ANDES's detailed models, with and without the defence."""

import argparse

import andes
import numpy as np

import rse_grid as rg

# Each case's machine data, and a step in MW that its machines have the room to cancel.
CASES = {"ieee14": ("ieee14", 30), "kundur": ("kundur_full", 100), "npcc": ("npcc_full", 200)}


def campaign(case):
    dynamics, step_mw = CASES[case]
    signal = {"shape": "step", "amplitude_mw": step_mw}
    return rg.Campaign(
        duration_s=10.0,
        network={
            "case": andes.get_case(f"{case}/{case}.raw"),
            "dynamics": andes.get_case(f"{case}/{dynamics}.dyr"),
        },
        plant={"kind": "andes"},
        attack=[{"kind": "actuator", "bus": "largest-generator", "start_s": 1.0, "signal": signal}],
        output={"series": False},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--cases", default=",".join(CASES))
    options = parser.parse_args()
    print("| Case | Step | Strategy | Named after | Wrong alarms | Frequency error | Largest deviation |")
    print("|---" * 7 + "|")
    for case in options.cases.split(","):
        for strategy in ("none", "mm-reject"):
            runs = [rg.run(campaign(case), strategy=strategy, seed=k).summary for k in range(options.seeds)]
            assert all(run["diverged_s"] is None for run in runs)
            named_s = np.array([run["episodes"][0]["identified_after_s"] for run in runs], dtype=float)
            wrong = sum(
                any(alarm[part] != run["episodes"][0][part] for part in ("lines", "actuators", "sensors"))
                for run in runs
                for alarm in run["alarms"]
            )
            error, largest = (
                np.mean([run[key] for run in runs])
                for key in ("integrated_frequency_error_hz_s", "max_frequency_deviation_hz")
            )
            print(
                f"| {case} | {CASES[case][1]} MW | `{strategy}` | {1000 * named_s.max():.0f} ms | {wrong} "
                f"| {error:.3g} Hz s | {largest:.3f} Hz |",
                flush=True,
            )


if __name__ == "__main__":
    main()
