import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from rse_grid import InputError
from rse_grid.grid.grid import Branches, Grid, Machines
from rse_grid.grid.load import load_grid
from rse_grid.models import machines
from rse_grid.models.build import build_model, misjudge

KINDS = ["machines", "per-bus"]
H, X_LINE, X_ROTOR = 4.0, 0.3, 0.2


def machine_on_infinite_bus(frequency_hz=60.0, damping=0.0):
    series = np.array([[1, -1], [-1, 1]]) / (1j * X_LINE)
    voltage = np.exp(1j * np.array([0.25, 0.0]))
    none, both = np.zeros(2), np.ones(2)
    return Grid(
        name="one machine",
        frequency_hz=frequency_hz,
        buses=(1, 2),
        voltage_pu=voltage,
        load_pu=none + 0j,
        shunt_pu=none + 0j,
        branches=Branches(np.array([0]), np.array([1]), np.array([0]), series[None], np.array([np.nan])),
        machines=Machines(
            bus=np.arange(2),
            power_pu=voltage * (series @ voltage).conj(),
            rating_pu=both,
            inertia_s=np.array([H, 1e9]),
            damping_pu=np.array([damping, 0]),
            impedance_pu=1j * np.array([X_ROTOR, 1e-6]),
            governor_gain_pu=none,
            governor_time_s=both,
            min_pu=-9 * both,
            max_pu=9 * both,
        ),
    )


def textbook():
    """The rotor's angle at rest, and the peak of its power curve."""
    terminal = np.exp(0.25j)
    emf = terminal + X_ROTOR / X_LINE * (terminal - 1)
    return np.angle(emf), abs(emf) / (X_LINE + X_ROTOR)


def swing(model, state, span_s, network=None):
    still = np.zeros(model.size)
    return model.advance(network or model.network, state, still, still, span_s)


def kicked(model, size):
    state = model.rest()
    state[1, model.rotors] += size * np.random.default_rng(0).standard_normal(len(model.rotors))
    return state


@pytest.mark.parametrize("frequency_hz", [50.0, 60.0])
def test_one_machine_rings_as_the_textbook_says(frequency_hz):
    model = build_model(machine_on_infinite_bus(frequency_hz, damping=3.0), "machines")
    angle, peak = textbook()
    expected = np.roots([2 * H, 3.0, 2 * np.pi * frequency_hz * peak * np.cos(angle)])[0]
    assert np.abs(np.linalg.eigvals(model.linearise(model.network)[0]) - expected).min() < 1e-4


def test_a_large_swing_keeps_its_energy():
    model, (_, peak) = build_model(machine_on_infinite_bus(), "machines"), textbook()
    state, energies, angles = model.rest(), [], []
    state[1, 0] = 10.0
    for _ in range(300):
        angle, speed = state[:2, 0]
        energies.append(H / (120 * np.pi) * speed**2 - np.sin(0.25) / X_LINE * angle - peak * np.cos(angle))
        angles.append(angle)
        state = swing(model, state, 0.01)
    assert np.ptp(angles) > 2
    assert np.ptp(energies) < 1e-4


@pytest.mark.parametrize(("share", "holds"), [(0.98, True), (1.02, False)])
def test_the_critical_reclosing_time_is_that_of_equal_areas(share, holds):
    model, (rest, peak) = build_model(machine_on_infinite_bus(), "machines"), textbook()
    critical = np.arccos((np.pi - 2 * rest) * np.sin(rest) - np.cos(rest))
    critical_s = np.sqrt(4 * H * (critical - rest) / (120 * np.pi * peak * np.sin(rest)))
    state = swing(model, model.rest(), share * critical_s, model.network.changed(frozenset([0])))
    for _ in range(100):
        state = swing(model, state, 0.02)
    assert (state[0, 0] < np.pi) == holds


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["ieee14", "ieee118"])
def test_the_operating_point_is_the_power_flow_and_is_stable(name, kind):
    grid = load_grid(name)
    model = build_model(grid, kind)
    assert np.abs(model.network.voltage(model.rest()[0]) - grid.voltage_pu).max() < 1e-5
    assert np.abs(swing(model, model.rest(), 0.2) - model.rest()).max() < 1e-9
    assert np.linalg.eigvals(model.linearise(model.network)[0]).real.max() < 1e-6


@pytest.mark.parametrize("kind", KINDS)
def test_the_integration_agrees_with_solve_ivp(kind):
    model = build_model(load_grid("ieee9"), kind)
    network = model.network.changed(frozenset(model.grid.branch_rows((8, 9))))
    force = np.zeros(model.size)
    force[model.rotors[1]] = 0.3

    def slope(_, flat):
        angle, speed, governor = flat.reshape(3, -1)
        surplus = model.scheduled + governor + force - model.damping * speed - network.power(angle, speed)
        lag = (-model.governor_gain * speed - governor) / model.governor_time_s
        return np.concatenate([speed, surplus / model.inertia, lag])

    exact = solve_ivp(slope, (0, 0.5), model.rest().ravel(), rtol=1e-8, atol=1e-10).y[:, -1].reshape(3, -1)
    stepped = predicted = model.rest()
    for _ in range(50):
        stepped = model.advance(network, stepped, 0 * force, force, 0.01)
        predicted = model.predict(network, predicted, 0 * force, force, 0.01)
    moved = np.abs(exact - model.rest()).max()
    assert np.abs(stepped - exact).max() < 1e-3 * moved
    assert np.abs(predicted - exact).max() < 1e-2 * moved


@pytest.mark.parametrize("kind", KINDS)
def test_the_linearisation_follows_a_small_kick(kind):
    model = build_model(load_grid("ieee9"), kind)
    start, (F, _, _) = kicked(model, 1e-4), model.linearise(model.network)
    linear = expm(0.5 * F)[:, : 2 * model.size] @ (start - model.rest())[:2].ravel()
    for _ in range(50):
        start = swing(model, start, 0.01)
    assert (start - model.rest())[:2].ravel() == pytest.approx(linear[: 2 * model.size], abs=1e-7)


def test_a_bus_frequency_is_the_rate_of_its_angle():
    model = build_model(load_grid("ieee39"), "machines")
    angle, speed, _ = swing(model, kicked(model, 1.0), 0.2)
    before, now, after = (model.network.observe(angle + h * speed, speed) for h in (-1e-6, 0, 1e-6))
    assert now[1] == pytest.approx((after[0] - before[0]) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_signature_of_a_trip_is_what_opening_the_branch_does(kind):
    model = build_model(load_grid("ieee39"), kind)
    network, angle, still = model.network, swing(model, kicked(model, 1.0), 0.1)[0], np.zeros(model.size)
    events = [frozenset([row]) for row in np.flatnonzero(~model.grid.bridges)[::4].tolist()]
    response = network.switching(angle, events)
    for event, force, jump in zip(events, response.force, response.jump, strict=True):
        after = network.changed(event)
        assert force == pytest.approx(network.power(angle, still) - after.power(angle, still), abs=1e-8)
        assert jump == pytest.approx(np.angle(after.voltage(angle) / network.voltage(angle)), abs=1e-8)


def test_sparse_factors_give_what_the_dense_inverse_gives(monkeypatch):
    dense = build_model(load_grid("ieee39"), "machines")
    monkeypatch.setattr("rse_grid.models.machines._DENSE_BUSES", 0)
    sparse = build_model(load_grid("ieee39"), "machines")
    assert swing(sparse, kicked(dense, 1.0), 0.2) == pytest.approx(swing(dense, kicked(dense, 1.0), 0.2))


@pytest.mark.parametrize("kind", KINDS)
def test_the_affine_model_follows_the_trip_of_a_light_line(kind):
    grid = load_grid("ieee39")
    opened, moved = frozenset(grid.branch_rows((3, 18))), []
    for linear in (False, True):
        model = build_model(grid, kind, linear=linear)
        moved.append(swing(model, model.rest(), 0.5, model.network.changed(opened))[0] - model.rest()[0])
    assert np.abs(moved[0]).max() > 1e-3
    assert np.abs(moved[1] - moved[0]).max() < 0.02 * np.abs(moved[0]).max()


def test_a_series_capacitor_makes_machines_the_default():
    assert build_model(load_grid("ieee39")).kind == "per-bus"
    fallback = build_model(load_grid("ieee300"))
    assert fallback.kind == "machines"
    assert "negative reactance" in fallback.notes[0]
    with pytest.raises(InputError, match=r'negative reactance of branch 120-1201.*"machines"'):
        build_model(load_grid("ieee300"), "per-bus")


def test_a_misjudged_grid_is_off_within_its_bound_and_still_balances():
    grid = load_grid("ieee14")
    wrong = misjudge(grid, 0.1, seed=3)
    error = np.abs(grid.branches.admittance / wrong.branches.admittance - 1)
    assert 0.05 < error.max() <= 0.1
    drawn = grid.voltage_pu * (wrong.admittance_matrix() @ grid.voltage_pu).conj() + wrong.load_pu
    drawn[grid.machines.bus] -= wrong.machines.power_pu
    assert np.abs(drawn).max() < 1e-7


@pytest.mark.parametrize("opened", [[], [(3, 4), (4, 5), (4, 14)]], ids=["whole", "with a dark bus"])
def test_the_sparse_solves_of_large_grids_are_the_dense_ones(monkeypatch, opened):
    grid = load_grid("ieee39")
    rows = frozenset(row for line in opened for row in grid.branch_rows(line))
    dense = machines.MachinesNetwork(grid, rows)
    monkeypatch.setattr(machines, "_DENSE_BUSES", 0)
    buses = np.arange(len(grid.buses))
    np.testing.assert_allclose(
        machines.MachinesNetwork(grid, rows).impedances(buses), dense.impedances(buses), atol=1e-10
    )
