"""Running from event to event gives what running frame by frame does."""

import numpy as np
import pandas as pd
import pytest

import rse_grid as rg
from rse_grid.results.recorder import Recorder
from rse_grid.simulation.attacked import AttackedPlant

CASCADE = [
    {"kind": "breaker", "lines": "worst-pair", "start_s": 0.103},
    {
        "kind": "actuator",
        "bus": 30,
        "start_s": 0.5,
        "stop_s": 1.25,
        "signal": {"shape": "step", "amplitude_mw": 50},
    },
    {
        "kind": "sensor",
        "bus": 4,
        "start_s": 0.7,
        "stop_s": 0.8,
        "signal": {"shape": "step", "amplitude_degree": 1},
    },
]


@pytest.mark.parametrize(("model", "rate_hz"), [("per-bus", 30), ("machines", 50), ("machines", 10)])
def test_blocks_of_frames_change_nothing(monkeypatch, model, rate_hz):
    campaign = {
        "duration_s": 6.0,
        "network": {"case": "ieee39", "model": model},
        "sensors": {"rate_hz": rate_hz},
        "protection": {"enabled": True},
        "load": [{"bus": 4, "change_mw": 50, "start_s": 2.0}],
        "attack": CASCADE,
    }
    coast, blocks = AttackedPlant.coast, []

    def counted(self, most):
        blocks.append(block := coast(self, most))
        return block

    monkeypatch.setattr(AttackedPlant, "coast", counted)
    quick = rg.run(campaign, strategy="none", detector="none")
    monkeypatch.delattr("rse_grid.results.recorder.Recorder.coasted")
    slow = rg.run(campaign, strategy="none", detector="none")
    assert rate_hz == 10 or sum(len(block.frames) for block in blocks if block) > 4 * rate_hz
    assert len(quick.summary["trips"]) > 2
    for one, other in zip(quick.summary["trips"], slow.summary["trips"], strict=True):
        assert one == other | {"time_s": pytest.approx(other["time_s"], abs=1e-6)}
    assert quick.summary["load_lost_mw"] == pytest.approx(slow.summary["load_lost_mw"])
    for table in ("measurements", "true_attack", "flows"):
        np.testing.assert_allclose(getattr(quick, table), getattr(slow, table), atol=1e-2)


@pytest.mark.parametrize(
    ("strategy", "tables"),
    [
        ("mm-reject", {"output": {"every": 7}}),
        ("mm-reconfigure", {"protection": {"enabled": True}, "sensors": {"rate_hz": 60, "filter": "P"}}),
        ("scada", {"protection": {"enabled": True}, "sensors": {"noise": "field"}}),
        ("kalman-lqr", {"plant": {"kind": "linear"}}),
    ],
)
def test_steering_in_blocks_changes_nothing(monkeypatch, strategy, tables):
    def react(adversary):
        yield adversary.wait_for_alarm()
        adversary.inject(32, amplitude_mw=80)

    campaign = {"duration_s": 4.5, "network": {"case": "ieee39"}, "attack": CASCADE, **tables}
    steered, counts = Recorder.steered, []

    def counted(self, block, *rest):
        counts.append(len(block.frames))
        steered(self, block, *rest)

    monkeypatch.setattr(Recorder, "steered", counted)
    quick = rg.run(campaign, strategy=strategy, script=react)
    monkeypatch.delattr(Recorder, "coasted")
    slow = rg.run(campaign, strategy=strategy, script=react)
    assert sum(counts) > quick.summary["frames"] / 2
    for key, value in slow.summary.items():
        if key != "timing":
            assert quick.summary[key] == (pytest.approx(value) if isinstance(value, float) else value), key
    tables = "measurements", "estimates", "estimated_attack", "true_attack", "commands", "scores"
    for name in (*tables, "probabilities", "switching"):
        pd.testing.assert_frame_equal(getattr(quick, name), getattr(slow, name))
