"""The worked examples of the paper's theorems and remarks, and independent checks of the theory."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from scipy.sparse import csgraph

import rse_grid as rg
from rse_grid.estimation.identifiability import divergence, resilience_guarantee
from rse_grid.estimation.limits import correctable_bound, count_models, most_correctable
from rse_grid.estimation.zeros import invariant_zeros, is_strongly_detectable, meets_rank_condition
from rse_grid.models.system import SystemModel

EYE = np.eye(2)


def system(A, C, **more):
    return rg.LinearMode(**{"A": A, "C": C, "Q": np.eye(len(A)), "R": np.eye(len(C))} | more)


def hypothesis_on(B, C, **attacked):
    return SystemModel(system(0.5 * B, C, B=B), 1.0, None, None, np.zeros((0, len(B) + 1))).hypothesis(
        **attacked
    )


def test_example_1_one_signal_in_an_actuator_and_the_sensor():
    mode = hypothesis_on(EYE, [[1, 1]], actuators=[2], shared=[(1, 1)]).mode
    assert_allclose(mode.G, EYE)
    assert_allclose(mode.H, [[1, 0]])


def test_example_2_signals_that_are_not_vulnerable():
    mode = hypothesis_on(np.eye(3), np.ones((2, 3)), actuators=[2, 3], sensors=[1]).mode
    assert_allclose(mode.G, [[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    assert_allclose(mode.H, [[0, 0, 1], [0, 0, 0]])


def test_theorem_1_smart_grid_example():
    printed = np.array([[0.9520, 0.0936], [-0.9358, 0.8584]])
    mode = system(printed, [[1, 0]], H=[[1]])
    assert_allclose(invariant_zeros(mode), [0.9052 - 0.2922j, 0.9052 + 0.2922j], atol=1e-4)
    assert is_strongly_detectable(mode)
    assert most_correctable(mode) == correctable_bound(mode) == 1
    # The zeros in the paper belong to a step ten times shorter.
    shorter = replace(mode, A=linalg.expm(linalg.logm(printed) / 10).real)
    assert_allclose(invariant_zeros(shorter), [0.9945 - 0.0311j, 0.9945 + 0.0311j], atol=1e-4)


def test_theorem_1_unstable_example():
    mode = system([[1.5, 1], [0, 0.1]], EYE, G=[[1, 0], [0, 0]], H=[[0, 0], [0, 1]])
    assert_allclose(invariant_zeros(mode), [0.1])
    assert is_strongly_detectable(mode) and meets_rank_condition(mode)
    assert most_correctable(mode) == 2


def test_no_more_attacks_than_outputs_can_be_corrected(random_mode):
    mode = random_mode(np.random.default_rng(0), l=3, p=5, rank=3)
    assert not is_strongly_detectable(mode)
    assert 2 <= most_correctable(mode) <= 3
    with pytest.raises(rg.InputError, match="limit"):
        most_correctable(mode, limit=6)


def test_theorem_2_one_model_can_do_for_two():
    assert count_models(actuators=0, sensors=2, attacks=1) == 2
    assert is_strongly_detectable(system([[0.1, 1], [0, 0.2]], EYE, H=EYE))


def test_modes_without_an_innovation_cannot_be_compared():
    modes = [system([[0.1, 1], [0, pole]], EYE, H=EYE) for pole in (0.2, 0.3)]
    with pytest.raises(rg.InputError, match="no innovation"):
        rg.estimate(modes, None, np.zeros((3, 2)))


def test_fewer_vulnerable_sensors_take_more_models():
    both = system([[0.1, 1], [0, 1.2]], EYE, H=EYE)
    assert_allclose(invariant_zeros(both), [0.1, 1.2])
    assert not is_strongly_detectable(both)
    assert all(is_strongly_detectable(replace(both, G=None, H=EYE[:, [i]])) for i in (0, 1))
    assert most_correctable(both) == 1
    counts = [
        count_models(actuators=0, sensors=2, attacks=p, actuator_attacks=0, sensor_attacks=p) for p in (1, 2)
    ]
    assert counts == [2, 1]


def test_the_benchmark_takes_five_models():
    assert count_models(actuators=1, sensors=4, attacks=4) == 5


def test_the_second_count_against_enumeration():
    sets = [chosen for chosen in combinations(range(9), 3) if sum(signal < 4 for signal in chosen) <= 1]
    assert count_models(actuators=4, sensors=5, attacks=3, topologies=2, actuator_attacks=1) == 2 * len(sets)


@pytest.mark.parametrize("seed", range(8))
def test_zeros_of_a_square_system_are_the_finite_eigenvalues_of_its_pencil(random_mode, seed):
    mode = random_mode(np.random.default_rng(seed), n=5, l=3, p=3, rank=seed % 4)
    alpha, beta = linalg.eigvals(
        np.block([[mode.A, mode.G], [mode.C, mode.H]]), np.diag([1.0] * 5 + [0] * 3), homogeneous_eigvals=True
    )
    finite = np.abs(beta) > 1e-7
    assert_allclose(
        np.poly(invariant_zeros(mode)), np.poly(alpha[finite] / beta[finite]), rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize("seed", range(8))
def test_a_zero_planted_in_a_system_that_is_not_square_is_found_in_any_units(random_mode, seed):
    rng = np.random.default_rng(seed)
    mode = random_mode(rng, l=5, p=2, rank=seed % 3)
    assert invariant_zeros(mode).size == 0
    x, d, scale = rng.normal(size=4), rng.normal(size=2), np.logspace(-3, 3, 4)
    A = mode.A + np.outer(1.3 * x - mode.A @ x - mode.G @ d, x) / (x @ x)
    C = mode.C - np.outer(mode.C @ x + mode.H @ d, x) / (x @ x)
    tall = system(A * scale[:, None] / scale, C / scale, G=mode.G * scale[:, None], H=mode.H)
    wide = system(A.T, mode.G.T, G=C.T, H=mode.H.T)
    assert_allclose([invariant_zeros(tall), invariant_zeros(wide)], [[1.3], [1.3]])
    assert not is_strongly_detectable(tall)


def chain(n):
    """Coupled states with no loss, whose common level stays as it is. Only the first is measured."""
    return linalg.expm(-0.3 * csgraph.laplacian(np.eye(n, k=1) + np.eye(n, k=-1))), np.eye(1, n)


@pytest.mark.parametrize("n", [5, 40, 80])
def test_an_unwatched_part_is_found_behind_a_long_chain(n):
    A, C = chain(n)
    order = np.random.default_rng(n).permutation(n + 2)
    both = linalg.block_diag(0.9 * A, [[0.6, -0.8], [0.8, 0.6]])[np.ix_(order, order)]
    mode = system(both, np.pad(C, ((0, 0), (0, 2)))[:, order])
    assert np.abs(invariant_zeros(mode) - (0.6 + 0.8j)).min() < 1e-12
    assert not is_strongly_detectable(mode)


@pytest.mark.parametrize("n", [5, 40, 80])
def test_a_bias_that_hides_a_common_level_is_found_behind_a_long_chain(n):
    A, C = chain(n)
    outputs = np.vstack([C, np.eye(1, n, 1)])
    assert is_strongly_detectable(system(A, outputs, H=[[1], [0]]))
    assert not is_strongly_detectable(system(A, outputs, H=[[1], [1]]))


def test_strong_detectability_does_not_imply_the_rank_condition():
    mode = system([[0.5, 1], [0, 0.5]], [[1, 0]], G=[[0], [1]])
    assert is_strongly_detectable(mode) and not meets_rank_condition(mode)


def test_the_resilience_guarantee_says_which_condition_fails():
    C, H = np.random.default_rng(0).normal(size=(5, 2)), np.eye(5)[:, :1]
    base = system(0.5 * EYE, C, H=H, B=EYE)
    for change, failed in [
        ({"A": 0.7 * EYE}, None),
        ({"C": C[::-1]}, None),
        ({"C": C * [1, 2]}, "rank"),
        ({"H": H[::-1]}, "same H"),
        ({"D": np.ones((5, 2))}, "same D"),
        ({"H": 0 * H}, "filter"),
    ]:
        verdict = resilience_guarantee([base, replace(base, **change)])
        assert (verdict.failed, bool(verdict), bool(verdict.reason)) == (failed, not failed, bool(failed))


def test_under_the_guarantee_the_state_estimate_is_unbiased_whichever_mode_is_named(simulate):
    rng = np.random.default_rng(1)
    true = system(0.5 * EYE, rng.normal(size=(5, 2)), H=np.eye(5)[:, :1], B=EYE)
    modes, u = [true, replace(true, A=0.5001 * EYE)], np.ones((1500, 2))
    assert resilience_guarantee(modes)
    x, y = simulate(true, u, 1e4 + 1e4 * rng.normal(size=(1500, 1)), rng)
    found = rg.estimate(modes, u, y, gains="steady")
    errors = found.x - x
    assert 0.2 < found.probabilities[-1, 0] < 0.8
    assert (np.abs(errors.mean(axis=0)) < 5 * errors.std(axis=0) / np.sqrt(len(x))).all() and errors.std() < 2


@pytest.mark.parametrize("seed", range(5))
def test_the_detection_theorem_no_other_mode_gains_on_the_true_one(random_mode, seed):
    modes = [random_mode(np.random.default_rng([seed, index]), p=0, rank=0) for index in range(3)]
    assert all(divergence(modes, 0, other).rate > 0 for other in (1, 2))
    assert divergence(modes, 0, 0).rate == pytest.approx(0, abs=1e-9)


def test_rounding_is_no_evidence_on_an_unstable_system():
    mode = system([[1.5, 1], [0, 0.1]], EYE, B=EYE)
    assert divergence([mode, replace(mode, name="twin")], 0, 1, u=[1, 1]).steps == np.inf


def test_divergence_has_the_closed_form_for_white_outputs():
    modes = [system([[0]], [[1]]), system([[0]], [[1]], R=[[3]], output_offset=[1])]
    rate = (np.log(4 / 2) + (2 + 1) / 4 - 1) / 2
    found = divergence(modes, 0, 1, horizon=10)
    assert (found.rate, found.steps) == pytest.approx((rate, np.log(1e6) / rate))
    assert divergence(modes, 0, 0).steps == np.inf


@pytest.mark.parametrize("change", ["G", "A"])
def test_predicted_times_match_simulated_medians(random_mode, simulate, change):
    rng = np.random.default_rng(6)
    true = random_mode(rng, p=1, rank=0)
    other = replace(true, G=true.B[:, :1]) if change == "G" else replace(true, A=0.9 * true.A)
    u, d = np.zeros((600, 2)), np.full((600, 1), 0.1)
    predicted = divergence([true, other], 0, 1, d=d[0]).steps
    times = []
    for _ in range(15):
        found = rg.estimate(
            [true, other], u, simulate(true, u, d, rng)[1], gains="steady", probability_floor=1e-12
        )
        times.append(np.argmax(found.probabilities[:, 1] < 1e-6))
    assert 5 < predicted < 300
    assert np.median(times) == pytest.approx(predicted, rel=0.3)
