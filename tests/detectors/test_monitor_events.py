"""The monitor through a grid's ordinary day, and against attacks that do several things at once."""

import numpy as np
import pytest

import rse_grid as rg
from rse_grid.grid.load import load_grid

PHASORS = {"rate_hz": 30, "filter": "P", "magnitude": True}
FAULT = {"bus": 26, "start_s": 0.51, "clear_after_s": 0.08, "opens": [[26, 29]]}


def trip(*lines, start_s=0.303):
    return {"kind": "breaker", "lines": [list(line) for line in lines], "start_s": start_s}


def signal(kind, bus, start_s=0.3, **wave):
    return {"kind": kind, "bus": bus, "start_s": start_s, "signal": {"shape": "step", **wave}}


def named(summary):
    return [str(rg.Description.from_json(alarm)) for alarm in summary["alarms"]]


def events(summary):
    return [(event["kind"], event["bus"], event["lines"]) for event in summary["events"]]


@pytest.mark.parametrize("buses", ["all", 0.25])
def test_a_fault_and_its_line_are_an_event_and_no_alarm(run, buses):
    summary = run(model="machines", duration_s=2, sensors=PHASORS | {"buses": buses}, fault=[FAULT]).summary
    assert events(summary) == [("fault", 26, [[26, 29]])]
    assert named(summary) == []


@pytest.mark.parametrize(
    ("attack", "name"),
    [
        (trip((4, 14), start_s=0.55), "line 4-14"),
        (trip((4, 14), start_s=0.91), "line 4-14"),
        (signal("actuator", 32, 1.51, amplitude_mw=200), "actuator 32"),
        (signal("sensor", 4, 0.91, amplitude_degree=5), "sensor 4"),
    ],
    ids=["a trip during", "a trip after", "a push a second after", "a spoof after"],
)
def test_an_attack_under_cover_of_a_fault_is_named(run, attack, name):
    summary = run(attack, model="machines", duration_s=4, sensors=PHASORS, fault=[FAULT]).summary
    assert named(summary) == [name]
    assert events(summary)[0] == ("fault", 26, [[26, 29]])


@pytest.mark.parametrize("bus", [30, 33, 39])
def test_a_push_in_the_swing_of_an_outage_does_not_raise_its_own_floor(run, model, bus):
    attacks = trip((16, 21)), signal("actuator", bus, 0.803, amplitude_mw=100)
    summary = run(*attacks, model=model, duration_s=1.05).summary
    assert named(summary) == ["line 16-21", f"line 16-21, actuator {bus}"]


def test_random_pairs_of_trips_are_named_at_20_frames_a_second(run):
    grid, rng = load_grid("ieee57"), np.random.default_rng(2)
    rows = np.flatnonzero(abs(grid.flow_mw) > 15)
    drawn = [[grid.lines[row] for row in rng.choice(rows, 2, replace=False)] for _ in range(4)]
    for pair in ([(7, 29), (53, 54)], *drawn):
        summary = run(trip(*pair, start_s=0.51), case="ieee57", model="machines", step_s=0.05).summary
        assert summary["episodes"][0]["identified_after_s"] < 0.3
        assert summary["wrong_alarms"] == 0


def test_the_last_unit_of_an_island_is_named_when_the_island_falls_silent(run, model):
    """Bus 39 has nearly the load of its own unit, so its frequency stays normal."""
    island = {"kind": "breaker", "isolate": 39, "start_s": 0.2}
    unit = {"kind": "breaker", "generators": [39], "start_s": 0.7}
    assert run(island, unit, model=model, duration_s=1.2).summary["alarms"][-1]["generators"] == [39]


def test_a_slow_ramp_is_not_spread_over_close_neighbours(run):
    ramp = signal("actuator", 61, 1.0, shape="ramp", rise_s=15, amplitude_mw=-200)
    summary = run(ramp, case="ieee118", duration_s=8, sensors={"rate_hz": 30}).summary
    assert named(summary) == ["actuator 61"]


def test_a_group_of_pmus_is_named_whole(run, model):
    buses = [3, 4, 5, 14, 15, 17, 18]
    summary = run(signal("sensor", buses, amplitude_degree=2), model=model, duration_s=0.6).summary
    assert summary["alarms"][-1]["sensors"] == buses
    assert summary["wrong_alarms"] == 0


def test_field_noise_raises_alarms_only_if_they_are_asked_for(run):
    def count(per_hour):
        sensors, defence = {"rate_hz": 30, "noise": "field"}, {"false_alarms_per_hour": per_hour}
        summary = run(duration_s=40, sensors=sensors, defence=defence, output={"series": False}).summary
        return len(summary["alarms"])

    assert count(0.1) == 0 < count(3000)


def test_ramps_among_close_neighbours_are_told_apart_and_mostly_accuse_no_one_else(run):
    wrong = []
    for buses in ([55], [56, 77, 92], [6, 26, 113]):
        ramps = [signal("actuator", bus, 1.0, shape="ramp", rise_s=15, amplitude_mw=200) for bus in buses]
        result = run(*ramps, case="ieee118", duration_s=12, sensors={"rate_hz": 30})
        assert result.modes.believed.iloc[-1] == str(rg.Description(actuators=buses))
        wrong.append(result.summary["wrong_alarms"] > 0)
    assert sum(wrong) <= 1


def test_a_sharp_push_just_after_a_trip_is_named_at_once(run):
    summary = run(
        trip((8, 9)), signal("actuator", 2, 0.42, amplitude_mw=50), case="ieee9", duration_s=1
    ).summary
    assert summary["episodes"][-1]["identified_after_s"] < 0.1


@pytest.mark.parametrize("noise", ["white", "field"])
def test_a_high_rate_of_false_alarms_is_the_one_asked_for(run, noise):
    sensors, defence = {"rate_hz": 30, "noise": noise}, {"false_alarms_per_hour": 2000}
    summary = run(case="ieee14", duration_s=60, sensors=sensors, defence=defence).summary
    assert 1000 < 60 * summary["false_alarms"] < 4000


def test_ramps_that_first_pass_for_a_load_are_not_all_lost_with_it(run):
    buses = [30, 34, 37, 38]
    ramps = [signal("actuator", bus, 1.0157, shape="ramp", rise_s=15, amplitude_mw=-200) for bus in buses]
    summary = run(*ramps, duration_s=5, sensors={"rate_hz": 30}, strategy="none", seed=51).summary
    assert summary["events"][0]["kind"] == "load"
    assert len(summary["alarms"][-1]["actuators"]) >= 2
    assert summary["wrong_alarms"] == 0
