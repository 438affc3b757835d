"""Defend ANDES's detailed model of the Kundur system against a corrupted actuator."""

import andes

import rse_grid as rg

campaign = rg.Campaign(
    duration_s=1.0,
    network={
        "case": andes.get_case("kundur/kundur.raw"),
        "dynamics": andes.get_case("kundur/kundur_full.dyr"),
    },
    plant={"kind": "andes"},
    attack=[{"kind": "actuator", "bus": 2, "start_s": 0.2, "signal": {"shape": "step", "amplitude_mw": 100}}],
)

for strategy in ("none", "mm-reject"):
    summary = rg.run(campaign, strategy=strategy).summary
    alarm = summary["alarms"][0]
    print(
        f"{strategy}: actuator {alarm['actuators']} named at {alarm['time_s']} s, "
        f"frequency error {summary['integrated_frequency_error_hz_s']:.4f} Hz s"
    )
