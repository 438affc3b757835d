"""The analysis of a [system] or a uniform grid."""

import json
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rse_grid as rg
from rse_grid.cli import main
from rse_grid.estimation.mode import LinearMode
from rse_grid.estimation.zeros import diagnose

EYE = np.eye(2).tolist()


def campaign(hypotheses, **system):
    system = {"A": [[0.1, 1], [0, 1.2]], "B": [[1], [0]], "C": EYE, "Q": EYE, "R": EYE} | system
    defence = {"strategy": "none", "hypotheses": hypotheses}
    return {"duration_s": 1000, "step_s": 1, "system": system, "defence": defence}


def test_the_papers_example_of_two_vulnerable_sensors():
    both = campaign([{"sensors": [1, 2]}])
    with pytest.raises(rg.InputError, match="not strongly detectable"):
        rg.run(both)
    found = rg.analyze(both)
    assert (found.summary["hypotheses"], found.summary["resilient"]) == (1, False)
    assert_allclose(found.modes.invariant_zeros.iloc[0], [0.1, 1.2])
    assert found.summary["correctable"] == {"vulnerable": 2, "bound": 2, "most": 1, "exact": True}
    assert found.summary["guarantee"]["failed"] == "filter"
    (protected,) = found.summary["advice"]["protect_sensors"]
    assert rg.analyze(campaign([{"sensors": [3 - protected]}])).summary["resilient"]


def test_the_rank_condition_is_reported_apart_from_detectability():
    late = campaign([{"actuators": [1]}], A=[[0.5, 1], [0, 0.5]], B=[[0], [1]], C=[[1, 0]], R=[[1]])
    found = rg.analyze(late).summary
    assert (found["modes"][0]["strongly_detectable"], found["modes"][0]["rank_condition"]) == (True, False)
    assert not found["resilient"] and found["advice"]["protect_actuators"] == [1]


def test_a_system_that_nothing_mends_is_said_to_stay_so():
    found = rg.analyze(campaign([{}], C=[[0, 0], [0, 0]])).summary
    assert not found["resilient"] and not found["advice"]["after"]["resilient"]


def test_actuators_with_one_effect_are_a_group():
    twins = campaign([{}, {"actuators": [1]}, {"actuators": [2]}], A=[[0.5, 0], [0, 0.5]], B=[[1, 2], [1, 2]])
    found = rg.analyze(twins, scale=20)
    assert [[each["actuators"] for each in group] for group in found.summary["groups"]] == [[[1], [2]]]
    assert found.pairs.apart_after_s["actuator 1", "actuator 2"] == np.inf
    assert found.pairs.apart_after_s["actuator 1", "no attack"] == 1
    assert len(found.summary["advice"]["protect_actuators"]) == 1
    assert found.summary["advice"]["after"]["groups"] == []


def test_hypotheses_without_an_innovation_are_a_group():
    full = campaign([{"sensors": [1, 2]}, {"actuators": [1], "sensors": [2]}], A=[[0.1, 1], [0, 0.2]])
    found = rg.analyze(full).summary
    assert found["resilient"] and len(found["groups"]) == 1 and found["advice"]["after"]["groups"] == []


@pytest.mark.parametrize("seed", range(6))
def test_checking_hypotheses_together_agrees_with_checking_each(seed):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.normal(size=shape) * (rng.random(shape) < 0.5) for shape in ((4, 4), (4, 2), (4, 4)))
    sets = [chosen for size in range(3) for chosen in combinations(range(4), size)]
    tables = [
        {"actuators": [s + 1 for s in chosen if s < 2], "sensors": [s - 1 for s in chosen if s >= 2]}
        for chosen in sets
    ]
    system = {"A": 0.6 * A, "B": B, "C": C, "Q": np.eye(4), "R": np.eye(4)}
    found = rg.analyze(campaign(tables, **{key: value.tolist() for key, value in system.items()}))
    G, H = np.hstack([B, np.zeros((4, 2))]), np.eye(4, k=2)
    for chosen, (_, row) in zip(sets, found.modes.iterrows(), strict=True):
        alone = diagnose(LinearMode(**system, G=G[:, list(chosen)], H=H[:, list(chosen)]))
        assert (row.strongly_detectable, row.rank_condition) == (
            alone.strongly_detectable,
            alone.rank_condition,
        )
        assert_allclose(np.poly(row.invariant_zeros), np.poly(alone.zeros), atol=1e-6)


def test_the_benchmark_takes_five_models_and_the_predicted_time():
    benchmark = rg.load_campaign("paper-benchmark")
    found = rg.analyze(benchmark)
    assert found.summary["resilient"] and found.summary["models"]["of_any_kind"] == 5
    step = {"shape": "step", "amplitude": 1}
    attack = [
        {"kind": "actuator", "bus": 1, "signal": step},
        {"kind": "sensor", "bus": [1, 2, 4], "signal": step},
    ]
    keys = {"duration_s": 80, "step_s": 1, "system": benchmark.system, "attack": attack}
    keys["defence"] = benchmark.defence.model_copy(update={"probability_floor": 1e-12})
    true, times_s = found.modes.index[1], []
    for seed in range(9):
        odds = rg.run(keys, seed=seed).probabilities
        times_s.append((odds[odds.attack == true].probability > 1 - 1e-6).idxmax())
    assert 0.5 < found.modes.identified_after_s[true] / np.median(times_s) < 2


def test_the_command_prints_tables_or_strict_json(capsys):
    def printed(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["analyze", *arguments])
        return stop.value.code, *capsys.readouterr()

    assert json.loads(printed("strategic", "--json")[1]) == rg.analyze("strategic").summary
    assert "Protect sensors  1" in printed("strategic")[1]
    code, out, _ = printed("three-area")
    assert code == 0 and "16 hypotheses, resilient" in out and "line 3-4" in out
    code, out, error = printed("strategic", "--scale", "nan")
    assert (code, out) == (2, "") and "scale must be" in error
