import networkx as nx
import numpy as np
import pytest

import rse_grid as rg
from rse_grid.attacks.cuts import weakest_cut
from rse_grid.attacks.targets import Targets
from rse_grid.grid.load import load_grid

A, B = (16, 17), (3, 4)


def breaker(**keys):
    return {"kind": "breaker", "lines": [A]} | keys


def test_a_breaker_follows_its_orders_after_the_operating_time(play):
    result = play(breaker(lines=[[17, 16]], start_s=0.2, stop_s=0.6, operating_time_s=0.05))
    assert result.plant.switching == [(0.25, {A}), (0.65, set())]
    assert [(e["start_s"], e["stop_s"]) for e in result.summary["episodes"]] == [(0.25, 0.65)]


def test_periodic_switching_ends_closed(play):
    result = play(breaker(pattern="periodic", open_s=0.15, closed_s=0.1, start_s=0.1, stop_s=0.7))
    assert [time_s for time_s, _ in result.plant.switching] == [0.1, 0.25, 0.35, 0.5, 0.6, 0.7]
    assert result.plant.switching[-1][1] == set()


def test_random_switching_has_the_mean_dwell_times(play):
    result = play(breaker(pattern="random", open_s=0.1, closed_s=0.3), duration_s=400.0, step_s=1.0)
    dwells = np.diff([time_s for time_s, _ in result.plant.switching])
    assert (dwells[::2].mean(), dwells[1::2].mean()) == pytest.approx((0.1, 0.3), rel=0.12)


def test_staggered_lines_open_in_the_order_given(play):
    result = play(breaker(lines=[A, B], start_s=0.1, stagger_s=0.25, stop_s=0.8))
    assert result.plant.switching[:2] == [(0.1, {A}), (0.35, {A, B})]
    assert len(result.summary["episodes"]) == 2


def test_isolation_leaves_the_buses_an_island(play):
    assert play({"kind": "breaker", "isolate": [2, 30]}).plant.switching == [(0, {(1, 2), (2, 3), (2, 25)})]


def test_back_to_back_attacks_on_one_line_are_one_episode(play):
    result = play(breaker(start_s=0.1, stop_s=0.3), breaker(start_s=0.3))
    assert [(e["start_s"], e["stop_s"]) for e in result.summary["episodes"]] == [(0.1, 1.0)]


def test_a_reclosed_breaker_stays_locked(play):
    attack = breaker(pattern="periodic", open_s=0.25, closed_s=0.1)
    result = play(attack, command=lambda t: rg.Command(np.zeros(10), close=((17, 16),)) if t == 0.2 else None)
    assert result.plant.switching == [(0, {A}), (0.2, set())]


def test_sliding_mode_follows_the_sign_with_hysteresis_and_operating_time(play):
    # Machine 32's speed against machine 30 is the set-point given at the frame before.
    speeds = [0.2, -0.2, -1, -1, 0.2, 1, 1, 1, 1, 1]
    attack = {"kind": "sliding-mode", "lines": [A], "machine": 32, "reference": 30, "hysteresis": 0.5}
    result = play(
        attack | {"operating_time_s": 0.03, "stop_s": 0.8},
        command=lambda t: rg.Command(np.eye(10)[2] * speeds[round(t * 10)]),
    )
    assert result.plant.switching == [(0.03, {A}), (0.33, set()), (0.63, {A}), (0.83, set())]


def test_a_selector_that_lands_on_a_named_line_is_a_contradiction(play):
    line = play(breaker(lines="most-loaded")).campaign.attack[0].lines[0]
    with pytest.raises(rg.InputError, match=r"attack\[1\] and attack\[2\] .* both switch line"):
        play(breaker(lines="most-loaded"), breaker(lines=[line], start_s=0.5))


def graph_without(grid, lines):
    graph = nx.MultiGraph([line[:2] for line in grid.lines if line not in lines])
    graph.add_nodes_from(grid.buses)
    return graph


@pytest.mark.parametrize("case", ["ieee14", "ieee39", "ieee118"])
def test_selectors_against_a_search_of_the_graph(case):
    grid, rng = load_grid(case), np.random.default_rng(0)
    targets = Targets(grid, grid.generators, ())
    flows = dict(zip(grid.lines, abs(grid.flow_mw), strict=True))
    safe = [line for line in grid.lines if nx.is_connected(graph_without(grid, [line]))]
    assert targets.lines("most-loaded", rng) == (max(safe, key=flows.get),)
    for selector in ("most-loaded", "random"):
        lines = targets.lines(selector, rng, 4)
        assert len(set(lines)) == 4
        assert nx.is_connected(graph_without(grid, lines))
    parts = list(nx.connected_components(graph_without(grid, targets.lines("weakest-cut", rng))))
    assert len(parts) == 2
    assert min(map(len, parts)) > len(grid.buses) / 8


def test_the_sparse_and_the_dense_weakest_cut_agree(monkeypatch):
    grid = load_grid("ieee118")
    dense = weakest_cut(grid)
    monkeypatch.setattr("rse_grid.attacks.cuts._DENSE_BUSES", 0)
    assert weakest_cut(grid).tolist() == dense.tolist()


def test_two_buses_name_all_their_circuits():
    targets, rng = Targets(load_grid("ieee118"), (), ()), np.random.default_rng(0)
    assert targets.lines([(49, 42)], rng) == ((42, 49, 1), (42, 49, 2))
    assert targets.lines([(42, 49, 2)], rng) == ((42, 49, 2),)


def test_bus_selectors_pick_only_where_there_is_a_device(grid):
    targets, rng = Targets(grid, grid.generators, ("va_degree:1", "va_degree:16", "va_degree:30")), None
    assert targets.buses("largest-generator", "actuator", rng) == (39,)
    assert targets.buses("largest-generator", "sensor", rng) == (30,)
    assert targets.buses("most-connected", "sensor", rng) == (16,)


@pytest.mark.parametrize(
    ("attack", "message"),
    [
        (breaker(lines=[[16, 170]]), r"attack\[1\]\.lines: .*no bus 170.*Did you mean 39"),
        (breaker(lines=[[16, 18]]), r"attack\[1\]\.lines: .*no line 16-18.*16-17"),
        (breaker(lines="random", count=9), "can lose 8 lines"),
        (breaker(lines=[A, B], stagger_s=0.5, stop_s=0.4), "after stop_s"),
        ({"kind": "sliding-mode", "lines": [A], "machine": 16}, "machine: There is no machine at bus 16"),
        ({"kind": "sliding-mode", "lines": [A], "machine": 30, "reference": 30}, "against itself"),
    ],
)
def test_bad_targets_are_named(play, attack, message):
    with pytest.raises(rg.InputError, match=message):
        play(attack)


def test_sliding_mode_destabilises_a_machine_that_survives_the_open_breaker():
    def lost_s(**attack):
        campaign = {"duration_s": 6, "step_s": 0.02, "network": {"case": "ieee9", "model": "machines"}}
        attack |= {"lines": [[8, 9]], "start_s": 0.5, "operating_time_s": 0.02}
        return rg.run(campaign | {"attack": [attack]}, strategy="none").summary["synchronism_lost_s"]

    assert lost_s(kind="breaker") is None
    assert lost_s(kind="sliding-mode", machine=2) is not None
