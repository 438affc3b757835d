from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

import rse_grid as rg
from rse_grid.estimation.strategic import StrategicAttacker, unidentifiable_attack

C = np.array([[1.0, 0], [1, 0.3], [1, -0.2]])
PLANT = rg.LinearMode(
    A=[[0.9, 0.1], [0, 0.5]], B=[[0], [1]], C=C, D=[[1], [0], [0]], Q=np.eye(2), R=np.diag([0.01, 0.02, 0.01])
)


def bank(sensors, *attacked):
    """The plant with its first few sensors, in a mode for each list of attacked ones."""
    keep = slice(sensors)
    small = {"C": C[keep], "D": PLANT.D[keep], "R": PLANT.R[keep, keep], "output_offset": None, "G": None}
    return [replace(PLANT, **small, H=np.eye(sensors)[:, columns]) for columns in attacked]


EXPOSED = bank(2, [0], [1])


def attacked_run(seed, steps=300):
    """Attack the first sensor so that it passes for an attack on the second. Returns all three outputs."""
    rng = np.random.default_rng(seed)
    attacker = StrategicAttacker(EXPOSED, 0, 1, seed=rng)
    u, x, y, d = rng.normal(size=(steps, 1)), np.zeros(2), np.empty((steps, 3)), np.empty(steps)
    for k in range(steps):
        y[k] = C @ x + PLANT.D @ u[k] + np.sqrt(PLANT.R.diagonal()) * rng.normal(size=3)
        (d[k],) = attacker.inject(y[k, :2], u[k])
        y[k, 0] += d[k]
        attacker.advance(u[k])
        x = PLANT.A @ x + PLANT.B @ u[k] + rng.normal(size=2)
    return u, y, d


@pytest.fixture(scope="module")
def runs():
    return [attacked_run(seed) for seed in range(40)]


def outcome(modes, runs):
    """Return, for each run, the share of steps that name the first mode, and the mean evidence for it."""
    found = [
        rg.estimate(modes, u, y[:, : modes[0].l], gains="steady", probability_floor=1e-300)
        for u, y, _ in runs
    ]
    evidence = [np.log(each.probabilities[-1, 0] / each.probabilities[-1, 1]) / len(each.x) for each in found]
    return np.array([np.mean(each.mode[10:] == 0) for each in found]), np.array(evidence)


def test_the_attack_is_large_and_leaves_the_two_modes_level(runs):
    assert unidentifiable_attack(EXPOSED, 0, 1)
    assert np.std([d for _, _, d in runs]) > 10 * np.sqrt(PLANT.R[0, 0])
    shares, evidence = outcome(EXPOSED, runs)
    assert 0.3 < shares.mean() < 0.7
    assert abs(evidence.mean()) < 3 * evidence.std() / np.sqrt(len(runs)) < 0.05


def test_the_same_signal_played_against_other_data_is_identified(runs):
    blind = []
    for (u, y, d), (_, _, other) in pairwise(runs):
        blind.append((u, y + np.outer(other - d, [1, 0, 0]), other))
    assert outcome(EXPOSED, blind)[0].mean() > 0.95


@pytest.mark.parametrize(
    "mended", [bank(3, [0], [1]), bank(2, [0], [])], ids=["sensor added", "signal protected"]
)
def test_a_mend_ends_it(runs, mended):
    assert unidentifiable_attack(mended, 0, 1).failed == "rank"
    with pytest.raises(rg.InputError, match="can set 1 of the 2"):
        StrategicAttacker(mended, 0, 1)
    assert outcome(mended, runs)[0].min() > 0.99


def test_the_lemma_on_modes_with_one_H():
    modes = [EXPOSED[0], replace(EXPOSED[0], A=0.5 * PLANT.A)]
    assert unidentifiable_attack(modes, 0, 1).failed == "rank"


def test_an_attacker_who_cannot_predict_the_decoy_fails_the_covariance_condition():
    modes = [replace(mode, Q=0.01 * np.eye(2), R=np.diag([0.01, 100])) for mode in EXPOSED]
    assert unidentifiable_attack(modes, 0, 1).failed == "covariance"


def test_a_wanted_attack_is_kept_where_the_decoy_cannot_see_it():
    modes = bank(3, [0, 1], [1, 2])
    attacker = StrategicAttacker(modes, 0, 1, seed=0)
    d = attacker.inject(np.zeros(3), np.zeros(1), wanted=np.array([1e3, 1e3]))
    assert d[1] == pytest.approx(1e3) and abs(d[0]) < 10
