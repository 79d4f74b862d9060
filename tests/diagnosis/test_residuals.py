"""Residuals on logs that SciPy integrates from equations written by hand."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hac


def circuit_log(R=10.0, L=0.5, C=0.01, noise=0.0, seed=0, count=4000, h=1e-3):
    rng = np.random.default_rng(seed)
    u, x = np.repeat(rng.uniform(-10, 10, count // 200), 200), np.zeros((count, 2))
    step = expm(h * np.array([[-R / L, -1 / L, 1 / L], [1 / C, 0, 0], [0, 0, 0]]))[:2]
    for k in range(count - 1):
        x[k + 1] = step @ [*x[k], u[k]]
    x += noise * rng.normal(size=x.shape) * [1e-3, 1e-2]
    return {"time": h * np.arange(count), "u": u, "i": x[:, 0], "v": x[:, 1]}


def worst(table, name):
    return (table[name].abs() / table[f"{name}_threshold"]).max()


def series(sensor, uncertainty):
    """The circuit with a single sensor, which leaves an integral or a second derivative in its residual."""
    graph = hac.BondGraph()
    graph.effort_source("u")
    graph.resistor("R", 10.0, uncertainty)
    graph.inertia("L", 0.5, uncertainty)
    graph.capacitor("C", 0.01, uncertainty)
    graph.one_junction("loop")
    graph.zero_junction("node")
    graph.bond("u", "loop", ["R", "L", "node"])
    graph.bond("node", "C")
    if sensor == "i":
        graph.flow_detector("i", noise=1e-3)
    else:
        graph.effort_detector("v", noise=1e-2)
    graph.bond("loop" if sensor == "i" else "node", sensor)
    return graph


def test_the_threshold_is_reached_at_a_bound_and_passed_beyond_it(circuit):
    assert worst(hac.residuals(circuit, circuit_log()), "r_i") < 0.02
    assert 0.9 < worst(hac.residuals(circuit, circuit_log(C=0.012)), "r_v") < 1
    table = hac.residuals(circuit, circuit_log(C=0.0125))
    assert worst(table, "r_v") > 1
    assert worst(table, "r_i") < 0.02


@pytest.mark.parametrize("sensor", ["i", "v"])
def test_random_healthy_circuits_stay_inside(sensor):
    graph, rng = series(sensor, 0.1), np.random.default_rng(1)
    for seed in range(6):
        R, L, C = np.array([10, 0.5, 0.01]) * rng.choice([0.9, 1.1], 3)
        assert worst(hac.residuals(graph, circuit_log(R, L, C, 1.0, seed)), f"r_{sensor}") < 1
    assert worst(hac.residuals(graph, circuit_log(R=16.0)), f"r_{sensor}") > 1


@pytest.mark.parametrize("sensor", ["i", "v"])
def test_the_noise_margin_is_the_residuals_real_spread(sensor):
    graph, rng, time = series(sensor, 0.0), np.random.default_rng(2), 1e-3 * np.arange(3000)
    logs = [
        {"time": time, "u": 0 * time, sensor: rng.normal(0, graph.sensors[sensor].noise, 3000)}
        for _ in range(25)
    ]
    tables = [hac.residuals(graph, log, sigmas=50) for log in logs]
    ratios = [50 * table[f"r_{sensor}"] / table[f"r_{sensor}_threshold"] for table in tables]
    assert np.nanstd(ratios) == pytest.approx(1, abs=0.2)


def test_uneven_and_missing_readings_are_interpolated(circuit):
    log = circuit_log(R=10.4)
    kept = (np.random.default_rng(3).random(4000) < 0.8) | (np.arange(4000) % 200 == 0)
    log["v"][5::37] = np.nan
    table = hac.residuals(circuit, {name: column[kept] for name, column in log.items()})
    assert worst(table, "r_i") == pytest.approx(worst(hac.residuals(circuit, log), "r_i"), abs=0.02)
    assert 0.6 < worst(table, "r_i") < 1


def test_a_parameter_that_enters_as_its_reciprocal_is_recovered():
    table = hac.residuals(series("i", 0.1), circuit_log(C=0.003), "C")
    assert table["C_implied"].median() == pytest.approx(0.003, rel=1e-3)


@pytest.mark.filterwarnings("ignore:no unit reached")
def test_the_offline_phase_recovers_and_fits_a_clogging_valve(tanks):
    def run(rate, rng):
        def flows(t, h):
            between = (0.5 - rate * t) * np.sqrt(h[0] - h[1])
            return [(0.5 - between) / 2, between - 0.4 * np.sqrt(h[1])]

        time = np.arange(0, 1000, 0.2)
        h1, h2 = solve_ivp(flows, (0, 1000), [2, 1], t_eval=time, rtol=1e-8).y + rng.normal(
            0, 1e-3, (2, 5000)
        )
        return {"time": time, "inflow": np.full(5000, 0.5), "h1": h1, "h2": h2}

    rng, rates = np.random.default_rng(4), np.array([1.8e-4, 1.9e-4, 2.0e-4, 2.1e-4, 2.2e-4])
    paths = hac.recover(tanks, [run(rate, rng) for rate in rates], "k1", points=20)
    assert paths["k1"].to_numpy() == pytest.approx(0.5 - rates[paths["run"] - 1] * paths["time"], abs=3e-4)
    law = hac.fit(paths, unit="run", time="time", signal="k1", threshold=0.25, law="linear")
    assert law.parameters["rate"] == pytest.approx(2e-4, rel=0.02)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda log: log.pop("v"), "'v'"),
        (lambda log: log.update(time=log["time"][::-1]), "later than the last"),
        (lambda log: log.update(u=log["u"] * np.nan), "first row"),
        (lambda log: log.update({name: log[name][:50] for name in log}), "no unbroken stretch"),
    ],
)
def test_a_bad_log_is_refused(circuit, change, message):
    change(log := circuit_log(count=400))
    with pytest.raises(hac.InputError, match=message):
        hac.residuals(circuit, log)
