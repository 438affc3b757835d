import importlib
import json
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rse_grid as rg
from rse_grid.cosim.exchange import DefenceSide, GridSide

EXAMPLES = {
    name: str(Path(__file__).parents[2] / "examples" / f"{file}.py")
    for name, file in (("mosaik", "mosaik_world"), ("helics", "helics_federation"))
}
either = pytest.mark.parametrize("library", list(EXAMPLES))
TRIP = {"kind": "breaker", "lines": [[8, 9]], "start_s": 0.205}
PUSH = {"kind": "actuator", "bus": 3, "start_s": 0.5, "signal": {"shape": "step", "amplitude_mw": 60}}


def react(adversary):
    yield adversary.wait_for_alarm()
    yield adversary.wait(0.1)
    adversary.inject(2, amplitude_mw=50)


def campaign(**keys):
    return rg.Campaign(**{"duration_s": 1.0, "network": {"case": "ieee9"}, "attack": [TRIP, PUSH]} | keys)


CAMPAIGNS = {
    "plain": campaign(seed=2),
    "late and lost frames": campaign(
        attack=[TRIP, PUSH, {"kind": "link", "delay_s": 0.02, "loss_percent": 10}]
    ),
    "reclosing at 60 frames a second": campaign(
        sensors={"rate_hz": 60}, defence={"strategy": "mm-reconfigure", "operator_delay_s": 0.1}
    ),
    "an attacker who hears alarms": campaign(attack=[TRIP], script=react),
}


def assert_same_as_built_in(defender, study):
    result = rg.run(study)
    assert len(result.summary["alarms"]) >= 2
    assert defender.alarms == result.summary["alarms"]
    # The last estimate depends on every command having reached the grid in time.
    assert defender.belief.state == pytest.approx(result.estimates.iloc[-1].to_numpy(), abs=1e-9)


@either
@pytest.mark.parametrize("name", list(CAMPAIGNS))
def test_the_closed_loop_is_that_of_the_built_in_one(library, name):
    assert_same_as_built_in(runpy.run_path(EXAMPLES[library])["cosimulate"](CAMPAIGNS[name]), CAMPAIGNS[name])


@either
def test_the_example_names_its_trip(library, capsys):
    runpy.run_path(EXAMPLES[library], run_name="__main__")
    assert "[{'lines': [[16, 17]], 'actuators': []" in capsys.readouterr().out


@either
def test_a_missing_library_gives_the_install_command(library, monkeypatch):
    monkeypatch.delitem(sys.modules, f"rse_grid.cosim.{library}", raising=False)
    monkeypatch.setitem(sys.modules, {"mosaik": "mosaik_api_v3"}.get(library, library), None)
    with pytest.raises(rg.InputError, match=rf'pip install "\.\[{library}\]"'):
        importlib.import_module(f"rse_grid.cosim.{library}")


def test_a_defender_alone_repeats_a_run_from_its_frames():
    study = CAMPAIGNS["plain"]
    result, defender = rg.run(study), rg.Defender(network="ieee9")
    frames = result.measurements[list(defender.channels)].to_numpy()
    commands = [defender.step(rg.Frame(k * 0.01, values)).setpoint_pu for k, values in enumerate(frames)]
    assert np.array(commands) == pytest.approx(result.commands.to_numpy(), abs=1e-6)
    assert defender.alarms == result.summary["alarms"]


def world(time_resolution):
    import mosaik

    simulators = runpy.run_path(EXAMPLES["mosaik"])["SIMULATORS"]
    return mosaik.World(simulators, time_resolution=time_resolution, skip_greetings=True)


def test_mosaik_takes_single_channels_and_a_finer_clock():
    study = CAMPAIGNS["plain"]
    defender = rg.Defender(study)
    with world(0.001) as fine:
        grid = fine.start("grid", campaign=study).Grid()
        defence = fine.start("defence", defender=defender).Defence()
        fine.connect(grid, defence, *defender.channels)
        fine.connect(defence, grid, "command", time_shifted=True, initial_data={"command": {}})
        fine.run(until=1000, print_progress=False)
    assert_same_as_built_in(defender, study)


def test_mosaik_refuses_a_clock_that_misses_the_frames():
    with world(1.0) as coarse, pytest.raises(rg.InputError, match=r"time_resolution=0\.01"):
        coarse.start("defence", network="ieee9")


@pytest.mark.parametrize("fault", ["a strategy fails", "a name is misspelt"])
def test_a_fault_in_one_federate_stops_the_other(fault):
    import helics

    from rse_grid.cosim.helics import run_defence, run_grid

    broken = fault == "a strategy fails"
    strategy = (lambda site: site.defence(lambda belief: 1 / 0)) if broken else "none"
    defender = rg.Defender(campaign(), strategy=strategy)
    name = fault.replace(" ", "_")
    broker = helics.helicsCreateBroker("inproc", name, "--federates=2")
    link = {"core_type": "inproc", "core_init": f"--broker={name}"}
    with ThreadPoolExecutor() as pool:
        grid = pool.submit(run_grid, campaign(), **link)
        with pytest.raises(ZeroDivisionError if broken else helics.HelicsException):
            run_defence(defender, frames="grid/frames" if broken else "grid/frame", **link)
        with pytest.raises(helics.HelicsException):
            grid.result(timeout=60)
    broker.disconnect()


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        ({"va_degree:1": 0.0}, "with time_s"),
        ([0.0, 1.0], "with time_s"),
        ({"time_s": 0.0, "va_deg:1": 0.0}, "no channel 'va_deg:1'. Did you mean 'va_degree:1'"),
        ({"time_s": 0.0, "f_hz:1": "60"}, "f_hz:1 has the value '60'"),
    ],
)
def test_a_malformed_frame_is_refused_by_name(frame, message):
    with pytest.raises(rg.InputError, match=message):
        DefenceSide(rg.Defender(network="ieee9")).step([frame], 0.0)


@pytest.mark.parametrize(
    ("command", "message"),
    [({"setpoints_pu": {}}, "Did you mean 'setpoint_pu'"), ({"setpoint_pu": {"5": 0.1}}, "no actuator '5'")],
)
def test_a_malformed_command_is_refused_by_name(command, message):
    with pytest.raises(rg.InputError, match=message):
        GridSide(campaign()).step(command)


class Listener:
    """A detector that keeps the times of its frames, and believes in one fault."""

    def __init__(self):
        self.times_s = []

    def update(self, frame, commands):
        self.times_s.append(frame.time_s)
        return rg.Belief(frame.time_s, events=(rg.Event(0.0, "fault", 5),))


@pytest.mark.parametrize(("rate_hz", "expected_s"), [(25, [0, 0.04, 0.08]), (500, np.arange(10) / 100)])
def test_mosaik_takes_each_value_of_a_slower_or_faster_source_once(rate_hz, expected_s):
    listener = Listener()
    defender = rg.Defender(campaign(), detector=lambda site: listener, strategy="none")
    with world(0.002) as mixed:
        grid = mixed.start("grid", campaign=campaign(sensors={"rate_hz": rate_hz})).Grid()
        mixed.connect(grid, mixed.start("defence", defender=defender).Defence(), *defender.channels)
        mixed.run(until=50, print_progress=False)
    assert listener.times_s == pytest.approx(expected_s)


def test_a_slow_mosaik_source_causes_no_false_alarm():
    defender = rg.Defender(campaign(), strategy="none")
    with world(0.01) as slow:
        grid = slow.start("grid", campaign=campaign(attack=[PUSH], sensors={"rate_hz": 10})).Grid()
        slow.connect(grid, slow.start("defence", defender=defender).Defence(), *defender.channels)
        slow.run(until=100, print_progress=False)
    assert [rg.Description.from_json(alarm) for alarm in defender.alarms] == [rg.Description(actuators=[3])]


def test_a_helics_source_that_leaves_early_is_warned_of():
    import helics

    from rse_grid.cosim.helics import run_defence, run_grid

    defender = rg.Defender(campaign(), strategy="none")
    broker = helics.helicsCreateBroker("inproc", "early", "--federates=2")
    link = {"core_type": "inproc", "core_init": "--broker=early"}
    with ThreadPoolExecutor() as pool:
        pool.submit(run_grid, campaign(duration_s=0.1, attack=[]), **link)
        with pytest.warns(UserWarning, match=r"grid/frames published nothing after 0\.[01]"):
            run_defence(defender, duration_s=0.3, **link)
    broker.disconnect()


def test_messages_carry_currents_events_and_the_defences_own_switching():
    def islanding(site):
        return lambda belief: rg.Command(np.zeros(3), open=((4, 5),), disconnect=(np.int64(3),))

    study = campaign(attack=[], sensors={"magnitude": True, "currents": True})
    grid = GridSide(study)
    defence = DefenceSide(rg.Defender(study, detector=lambda site: Listener(), law=islanding))
    command, events = None, []
    for frame in range(3):
        frames = json.loads(json.dumps(grid.step(command)))
        command = json.loads(json.dumps(defence.step(frames, frame / 100)))
        events += command["events"]
    assert events == [{"time_s": 0.0, "kind": "fault", "bus": 5, "lines": []}]
    last = frames[0]
    assert max(abs(last["im_pu:4-5"]), abs(last["im_pu:3-6"])) < 0.05 < last["im_pu:1-4"]
    assert last["vm_pu:5"] > 0.5
