"""Attacks against a defence whose beliefs are laid down in advance, so that the score is known."""

import math

import numpy as np
import pytest

from rse_grid import Description

A, B = Description(lines=[(16, 17)]), Description(lines=[(3, 4)])
BOTH = Description(lines=[(16, 17)], actuators=[32])
TRIP = {"kind": "breaker", "lines": [[16, 17]]}
PUSH = {"kind": "actuator", "bus": 32, "signal": {"shape": "step", "amplitude_mw": 200}}


def timetable(*changes):
    return lambda t: next((belief for start_s, belief in reversed(changes) if t >= start_s), {})


def delays(summary):
    return [(episode["detected_after_s"], episode["identified_after_s"]) for episode in summary["episodes"]]


def test_episodes_alarms_and_accuracy(play):
    believe = timetable(
        (0.2, {"unexplained": True}),
        (0.3, {"attack": B, "alternatives": (A,)}),
        (0.4, {"attack": A}),
        (0.7, {"attack": BOTH}),
        (0.9, {"attack": A}),
    )
    summary = play(TRIP | {"start_s": 0.15}, PUSH | {"start_s": 0.5, "stop_s": 0.8}, believe=believe).summary
    assert delays(summary) == [(0.05, 0.15), (0.2, 0.2), (0.1, 0.1)]
    assert [(alarm["time_s"], alarm["alternatives"]) for alarm in summary["alarms"]] == [
        (0.3, [A.to_json()]),
        (0.4, []),
        (0.7, []),
    ]
    assert summary["unexplained"] == [{"start_s": 0.2, "stop_s": 0.3}]
    assert summary["mode_accuracy"] == 5 / 10
    assert summary["mean_identification_delay_s"] == 0.15
    assert summary["false_alarms"] == 0


def test_a_missed_attack_has_no_delays(play):
    assert delays(play(TRIP).summary) == [(None, None)]


def test_link_delay_counts_against_the_defence_even_past_the_episode(play):
    attacks = TRIP | {"start_s": 0.2, "stop_s": 0.3}, {"kind": "link", "delay_s": 0.25}
    summary = play(*attacks, believe=timetable((0.2, {"attack": A}), (0.3, {}))).summary
    assert (delays(summary), summary["alarms"][0]["time_s"]) == ([(0.25, 0.25)], 0.45)


@pytest.mark.parametrize(("time_s", "false"), [(0.9, 1), (1.0, 0), (4.0, 0), (4.1, 1)])
def test_false_alarms_come_before_an_attack_or_long_after(play, time_s, false):
    result = play(
        TRIP | {"start_s": 1, "stop_s": 2}, believe=timetable((time_s, {"attack": B})), duration_s=5.0
    )
    assert result.summary["false_alarms"] == false


def test_attack_error_is_over_the_attacked_channels_only(play):
    spoof = {"kind": "sensor", "bus": 1, "start_s": 0.7, "signal": {"shape": "step", "amplitude_degree": 180}}
    believe = timetable((0.1, {"attack": Description(actuators=[32])}))
    summary = play(PUSH | {"stop_s": 0.5}, spoof, believe=believe).summary
    assert summary["attack_rmse_pu"] == pytest.approx(math.sqrt((5 * 2**2 + 3 * math.pi**2) / 8))
    assert summary["attack_rmse_identified_pu"] == pytest.approx(2)


def test_thinning_the_series_leaves_the_summary_alone(play):
    full, thin = (play(PUSH, output={"every": every}) for every in (1, 4))
    assert thin.states.equals(full.states.iloc[::4])
    assert thin.summary | {"timing": 0} == full.summary | {"timing": 0}


def test_a_defence_that_holds_frames_back_is_scored_on_the_frame_it_used(play):
    def two_frames_behind(t):
        t = max(t - 0.2, 0)
        return {"time_s": t, "state": np.r_[0, 0, 2 * t, np.zeros(9), 2, np.zeros(7)]}

    assert play(PUSH, believe=two_frames_behind).summary["state_rmse"] == pytest.approx(0, abs=1e-12)
