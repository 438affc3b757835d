"""The filter's quick paths, each against the plain way to do the same."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_lyapunov

from rse_grid.campaign.tables.setup import Setup
from rse_grid.detectors.monitor import solving
from rse_grid.detectors.monitor.causes import Catalogue, Cause
from rse_grid.detectors.monitor.columns import Causes
from rse_grid.detectors.monitor.scan import Floor
from rse_grid.detectors.monitor.signatures import Signatures
from rse_grid.detectors.monitor.tracker import Tracker
from rse_grid.estimation.riccati import solve_riccati
from rse_grid.study.rigs.physical import GridRig

SENSORS = [{}, {"frequency": False, "buses": 0.5}, {"magnitude": True, "currents": True, "buses": 0.5}]
DESIGNS = [*product(["machines"], SENSORS, [False, True]), *product(["per-bus"], SENSORS[:2], [False, True])]
every_design = pytest.mark.parametrize(("model", "sensors", "free"), DESIGNS, ids=str)


def design_of(model, sensors, free=False, case="ieee14"):
    setup = Setup.model_validate({"network": {"case": case, "model": model}, "sensors": sensors})
    return GridRig(setup, free_reference=free).plan.design


def plain_reading(design, network, state):
    channels = design.channels
    phasors = channels.of(network.voltage(state[0]), channels.admittance(network))
    return np.append(phasors, network.observe(state[0], state[1])[1, design.pmus.rows])[: channels.size]


@every_design
def test_a_compiled_frame_is_the_numpy_one(model, sensors, free):
    design, rng = design_of(model, sensors, free), np.random.default_rng(0)
    tracker, channels, gains = Tracker(design), design.channels, design.intact.gains
    still, network = np.zeros(design.model.size), design.model.network
    tracker.start(start := design.model.rest() + rng.normal(0, 0.01, (3, design.model.size)))
    predicted = design.model.advance(network, start, still, still, 0.01)
    noise = rng.normal(0, 5, channels.size) * channels.noise
    noise[3] = np.nan
    step = tracker.update(0.0, plain_reading(design, network, predicted) + noise)

    weights = gains.scale * np.isfinite(noise)
    expected = gains.correct(channels.centre(np.nan_to_num(noise) * weights, weights)[None])
    change = expected.state.reshape(3, -1)
    assert step.used == channels.size - 1
    np.testing.assert_allclose(step.whitened, expected.whitened[0], atol=1e-4)
    np.testing.assert_allclose(step.state[:2], predicted[:2] + change[:2], atol=1e-6)
    np.testing.assert_allclose(step.unknown, change[2], atol=1e-6)
    np.testing.assert_allclose(step.offset * gains.scale, expected.offset[0] * (weights > 0), atol=1e-5)


@pytest.mark.parametrize("sensors", SENSORS, ids=str)
def test_slopes_are_those_of_finite_differences(sensors):
    design = design_of("machines", sensors)
    channels, network, rng = design.channels, design.model.network, np.random.default_rng(0)
    voltage, admittance = network.voltage(network.rest_angle), channels.admittance(network)
    steps = rng.normal(size=(3, len(voltage))) + 1j * rng.normal(size=(3, len(voltage)))
    moved = channels.of(voltage + 1e-7 * steps, admittance) - channels.of(voltage, admittance)
    np.testing.assert_allclose(channels.slope(voltage, admittance, steps), moved / 1e-7, atol=1e-4)


@every_design
def test_signatures_in_coordinates_are_those_of_the_whole_filter(model, sensors, free):
    design = design_of(model, sensors, free)
    tracker, network = Tracker(design, history=20), design.model.network
    for frame in (0, 1, 2, 3, 5, 6, 7):
        tracker.update(frame / 100, plain_reading(design, network, design.model.rest()))
    causes = Causes(design, Catalogue(design, tracker.steps), tracker.last.situation, tracker.last.state)
    columns = causes.columns(
        [
            Cause("breakers", branches=frozenset([3])),
            Cause("actuator", int(design.actuated[1])),
            *(Cause("sensor", at) for at in (0, design.channels.size - 1)),
        ]
    )
    signatures = Signatures(causes, design.intact.gains, tracker.steps, Floor(1.0, 3.0))
    which = np.append(np.arange(len(columns.force)), [0, 1])
    ago = np.random.default_rng(0).integers(1, signatures.ago[3], len(which))
    arguments = columns, signatures.motion(columns, ago.max()), which, ago, len(columns.force)
    assert signatures._as_designed
    quick, signatures._as_designed = signatures.filtered(*arguments), False
    for one, other in zip(quick, signatures.filtered(*arguments), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-3 * abs(other).max())


@pytest.mark.parametrize("rate_hz", [10, 100])
def test_the_transition_is_the_matrix_exponential(model, rate_hz):
    design = design_of(model, {"rate_hz": rate_hz})
    (F, B, _), n = design.model.linearise(design.model.network), design.model.size
    whole = np.block([[F[: 2 * n, : 2 * n], B[: 2 * n]], [np.zeros((n, 3 * n))]])
    expected = expm(whole / rate_hz)[: 2 * n].T
    np.testing.assert_allclose(design.intact.gains.transition, expected, atol=1e-6 * abs(expected).max())


def test_the_gains_of_a_very_large_grid_are_close_to_the_best(monkeypatch, model):
    solved = []

    def noted(*matrices, **options):
        solved.append((*matrices, solve_riccati(*matrices, **options)))
        return solved[-1][-1]

    monkeypatch.setattr(solving, "_MANY_NODES", 1)
    monkeypatch.setattr(solving, "solve_riccati", noted)
    design_of(model, {"rate_hz": 30}, case="ieee118")
    assert solved[0][-1].dtype == np.float32
    A, information, Q, P = (matrix.astype(float) for matrix in solved[0])
    after = np.linalg.solve(np.eye(len(A)) + P @ information, P)
    closed, gain = A - A @ after @ information, A @ after
    errors = solve_discrete_lyapunov(closed, gain @ information @ gain.T + Q)
    excess = errors.diagonal() / solve_riccati(A, information, Q).diagonal()
    assert 0.999 < excess.min() < np.median(excess) < 1.05
    assert excess.max() < 1.25


def test_a_filter_that_has_run_away_finds_the_grid_again():
    design = design_of("machines", {})
    tracker, rest = Tracker(design), design.model.rest()
    lost = rest + np.outer([3, 100, 0], [1, -1, 0, 0, 0])
    tracker.start(lost, np.array([20.0, -20, 0, 0, 0]))
    for frame in range(100):
        step = tracker.update(frame / 100, plain_reading(design, design.model.network, rest))
    np.testing.assert_allclose(step.state, rest, atol=1e-3)
