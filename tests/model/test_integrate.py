import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hac
from hac.model.integrate import bind, step
from hac.model.trace import trace
from hac.native.code import Code


class Pendulum(hac.Model):
    angle, speed = hac.State(1.0), hac.State(0.0)

    def rates(self):
        return {"angle": self.speed, "speed": -np.sin(self.angle) - 0.2 * self.speed + np.cos(self.time)}


class Stiff(hac.Model):
    method = "implicit"
    fast, wear = hac.State(0.0), hac.State(1.0)

    def rates(self):
        return {"fast": 1e6 * (self.wear - self.fast), "wear": -(self.fast**2)}


def final(model, dt, method, duration=2):
    result = hac.run(hac.Scenario(duration=duration, dt=dt, plant={"model": model, "method": method}))
    return np.array([result.trajectory[name][-1] for name in trace(model).equations.states])


@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("implicit", 3), ("rk4", 4)])
def test_each_method_converges_to_scipy_at_its_order(method, order):
    def rates(t, x):
        return x[1], -np.sin(x[0]) - 0.2 * x[1] + np.cos(t)

    exact = solve_ivp(rates, (0, 2), [1, 0], rtol=1e-13, atol=1e-13, method="DOP853").y[:, -1]
    coarse, fine = (np.linalg.norm(final(Pendulum, dt, method) - exact) for dt in (0.04, 0.02))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.15)


def test_the_implicit_method_takes_steps_far_beyond_the_fast_pole():
    assert final(Stiff, 0.01, None) == pytest.approx(1 / 3, rel=1e-2)
    with pytest.raises(hac.InputError, match="too long a step"):
        final(Stiff, 0.01, "rk4")


@pytest.mark.parametrize("method", ["euler", "rk4", "implicit"])
def test_the_jacobian_is_that_of_the_step(method):
    system, code = trace(Pendulum), Code()
    states = system.equations.states
    scope = bind(code, system.equations, code.array(), 0.3).bind(states, code.array().load(2))
    x, jacobian = step(scope, system.equations, method, 0.05, by=states)
    code.array().store([*x, *jacobian.flat])
    function = code.compile()

    def evaluate(x):
        out = np.zeros(6)
        function(system.constants(), x, out)
        return out

    at = np.array([1.0, 0.5])
    differences = [(evaluate(at + d) - evaluate(at - d))[:2] / 2e-6 for d in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(
        evaluate(at)[2:].reshape(2, 2), np.transpose(differences), atol=2e-4 if method == "implicit" else 1e-9
    )


@pytest.mark.parametrize("law", [hac.Uniform(-0.8, 0.9), hac.Weibull(2, 1), hac.Gamma(0.5, 0.8)], ids=str)
def test_noise_of_any_law_that_multiplies_a_state_is_itos(law):
    class Growth(hac.Model):
        x, w = hac.State(1.0), hac.Noise(law)

        def rates(self):
            return {"x": self.x * self.w}

        def failures(self):
            return {"never": self.x < 0}

    predictor = hac.Predictor(samples=20_000, method="full", horizon=1, start=2)
    scenario = hac.Scenario(
        duration=1, dt=0.01, plant={"model": Growth}, estimator=hac.EKF(), predictor=predictor
    )
    x = hac.Simulation(scenario).predict(at=[1]).trajectories["x"][:, 0]
    assert x.mean() == pytest.approx(np.exp(law.mean), abs=4 * x.std() / 20_000**0.5)
    assert x.min() >= 1 or not isinstance(law, hac.Gamma)
