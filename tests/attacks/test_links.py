import numpy as np
import pytest


def delays(result):
    return np.array([now_s - frame.time_s for now_s, frame in result.arrivals])


def test_delay_and_jitter_are_not_part_of_the_true_attack(play):
    result = play({"kind": "link", "delay_s": 0.04, "jitter_s": 0.3}, duration_s=100.0)
    assert (delays(result).min(), delays(result).mean(), delays(result).max()) == pytest.approx(
        (0.04, 0.19, 0.34), abs=0.01
    )
    assert (np.diff([frame.time_s for _, frame in result.arrivals]) < 0).any()
    assert result.summary["episodes"] == []


def test_a_late_frame_arrives_before_the_fresh_one_of_that_instant(play):
    result = play({"kind": "link", "delay_s": 0.2, "stop_s": 0.1})
    assert [round(frame.time_s, 9) for _, frame in result.arrivals[:3]] == [0.1, 0.0, 0.2]


def test_a_delay_on_some_pmus_splits_the_frame(play):
    (_, early), (late_s, late) = play({"kind": "link", "buses": [1], "delay_s": 0.05}).arrivals[:2]
    assert (early.time_s, late.time_s, late_s) == (0, 0, 0.05)
    assert (
        np.flatnonzero(np.isnan(early.values)).tolist()
        == np.flatnonzero(~np.isnan(late.values)).tolist()
        == [0, 39]
    )


@pytest.mark.parametrize(("loss_of", "whole_frames"), [("frames", 0.2), ("pmus", 0.0)])
def test_loss(play, loss_of, whole_frames):
    result = play({"kind": "link", "loss_percent": 20, "loss_of": loss_of}, duration_s=200.0)
    lost = result.measurements.isna()
    assert lost.to_numpy().mean() == pytest.approx(0.2, abs=0.03)
    assert 1 - len(result.arrivals) / 2000 == pytest.approx(whole_frames, abs=0.03)
    assert lost["va_degree:5"].equals(lost["f_hz:5"])


def test_denial_of_service(play):
    result = play({"kind": "denial-of-service", "start_s": 0.3, "stop_s": 0.7})
    assert [round(frame.time_s * 10) for _, frame in result.arrivals] == [0, 1, 2, 7, 8, 9]


def test_replay_loops_the_recording_and_is_a_sensor_attack(play):
    result = play({"kind": "replay", "buses": [5], "start_s": 0.4, "stop_s": 0.9, "window_s": 0.3})
    assert result.measurements["f_hz:5"].to_numpy() * 10 == pytest.approx([0, 1, 2, 3, 1, 2, 3, 1, 2, 9])
    assert result.measurements["f_hz:6"].to_numpy() * 10 == pytest.approx(range(10))
    assert [episode["sensors"] for episode in result.summary["episodes"]] == [[5]]
