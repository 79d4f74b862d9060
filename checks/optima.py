"""The best that any planner can do on the plants of `tests/policies/plants.py`, worked out without hac.

A total runs to the target or to failure. For any price of an early failure, dynamic programming gives the least mean
of cost + price × early. Less price × risk, that is a lower bound on the cost of every policy that keeps the risk, and
at the best price it is the optimum (Lagrange duality).

As in hac, a life that fails at the target itself is not early. With `strict` it is, and one step's wear more has to be
saved: that adds about 3 % to the costs.

The programmes see the wear itself, where a planner sees it through a sensor with a little noise. That can only make an
optimum harder to reach. `python -m checks.optima` prints the values, and `checks/test_optima.py` tests them.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, solve_discrete_lyapunov
from scipy.optimize import minimize, minimize_scalar
from scipy.special import ndtr, ndtri
from scipy.stats import norm

DT, STEPS, PLANS = 0.5, 10, 20  # a plan every 10 steps, and 20 plans to the target
SPAN = DT * STEPS


class Optimum(NamedTuple):
    value: float
    """The least mean cost."""
    price: float
    """What the cost would fall by for each unit of risk more."""


def at_the_best_price(programme, risk: float, strict: bool = False) -> Optimum:
    found = minimize_scalar(
        lambda x: np.exp(x) * risk - programme.solve(np.exp(x), strict)[0],
        bounds=(0, 6),
        options={"xatol": 0.03},
    )
    return Optimum(-found.fun, np.exp(found.x))


class Chain:
    """One state on the cells between `edges`, the last edge being failure, under each of several settings.

    `drift(x, setting)` and `spread(x)` are those of an Euler step. A step is the normal density at the cells' centres,
    which unlike rounding to a cell adds no variance. What would leave by the first edge is kept inside.
    `costs[level][setting]` is the cost of an hour at each level of a load, which starts at any level alike and moves by
    `transitions` at each plan.
    """

    def __init__(self, edges, start, settings, drift, spread, costs, transitions=((1.0,),)):
        self.edges, self.start, self.settings, self.drift, self.spread = edges, start, settings, drift, spread
        self.costs, self.transitions = np.array(costs), np.array(transitions)
        centres = (edges[1:] + edges[:-1]) / 2
        x = np.append(centres, start)  # the start is one more state, to which nothing returns
        moves, hours, lost, lost_at_last = [], [], [], []
        for setting in settings:
            mean, std = x + drift(x, setting) * DT, spread(x) * np.sqrt(DT) + 0 * x
            step = norm.pdf(centres, mean[:, None], std[:, None]) * np.diff(edges) + 1e-30
            step *= (ndtr((edges[-1] - mean) / std) / step.sum(axis=1))[:, None]
            step = np.pad(step, ((0, 0), (0, 1)))
            alive = [np.ones(len(x))]
            for _ in range(STEPS):
                alive.append(step @ alive[-1])
            moves.append(np.linalg.matrix_power(step, STEPS))
            hours.append(DT * sum(alive[:-1]))
            lost.append(1 - alive[-1])
            lost_at_last.append(1 - alive[-2])
        self.moves, self.hours = np.array(moves), np.array(hours)
        self.lost, self.lost_at_last = np.array(lost), np.array(lost_at_last)

    def solve(self, price, strict=False):
        """The least cost from the start, and the settings' numbers by plan, level and state."""
        value, policy = np.zeros((len(self.costs), self.hours.shape[1])), []
        for lost in [self.lost if strict else self.lost_at_last] + [self.lost] * (PLANS - 1):
            ahead = np.moveaxis(self.moves @ (self.transitions @ value).T, -1, 0)
            costs = self.costs[..., None] * self.hours + price * lost + ahead
            value = costs.min(axis=1)
            policy.insert(0, costs.argmin(axis=1))
        return value[:, -1].mean(), policy

    def lives(self, policy, count, rng):
        """Each life's cost and whether it was early, simulated with no grid."""
        x, level = np.full(count, self.start), rng.integers(len(self.costs), size=count)
        cost, alive = np.zeros(count), np.ones(count, bool)
        for choices in policy:
            chosen = choices[level, np.searchsorted(self.edges[1:-1], x)]
            for _ in range(STEPS):
                alive &= x < self.edges[-1]
                cost += alive * self.costs[level, chosen] * DT
                shock = self.spread(x) * rng.normal(0, np.sqrt(DT), count)
                x += alive * (self.drift(x, self.settings[chosen]) * DT + shock)
            level = (rng.random((count, 1)) > self.transitions.cumsum(axis=1)[level, :-1]).sum(axis=1)
        return cost, ~alive


def reference(fine: int = 1) -> Chain:
    loads = np.linspace(0.5, 1, 50 * fine + 1)
    edges = np.linspace(-0.2, 1, 300 * fine + 1)
    return Chain(edges, 0.0, loads, lambda x, load: 0.0125 * load**2, lambda x: 0.012, [(1 - loads) ** 2])


def crack(fine: int = 1) -> Chain:
    loads = np.linspace(0.4, 1, 60 * fine + 1)
    edges = np.geomspace(0.06, 1, 300 * fine + 1)
    return Chain(
        edges, 0.1, loads, lambda x, load: 0.08 * load**3 * x**1.5, lambda x: 0.025 * x, [1 / loads - 1]
    )


def mill(fine: int = 1) -> Chain:
    """The cost is minus the energy. The wind is known at each plan, and holds until the next.

    The decisions act on the wear only through its rate. So the programme chooses among rates, and each comes with the
    most energy that any derating and damping give at no more than that rate.
    """
    winds = np.array([0.6, 1.0, 1.4])[:, None, None]
    transitions = np.array([[0.6, 0.3, 0.1], [0.3, 0.4, 0.3], [0.1, 0.3, 0.6]])
    rates = np.geomspace(0.03 * 0.6**4 / 3, 0.03 * 1.4**4, 120 * fine)
    rates = np.union1d(rates, 0.03 * winds.ravel() ** 4)
    damping = np.linspace(0, 1, 501)
    derating = np.minimum(np.sqrt(rates[:, None] * (1 + 2 * damping) / (0.03 * winds**4)), 1)
    power = np.where(derating >= 0.2, winds * derating * (1 - 0.4 * damping**2), -1e6).max(axis=-1)
    return Chain(
        np.linspace(-0.15, 1, 288 * fine + 1),
        0.0,
        rates,
        lambda x, rate: rate,
        lambda x: 0.008,
        -power,
        transitions,
    )


class Beliefs:
    """Dynamic programming for `HiddenRate`, over the wear and the mean and precision of the belief about the rate.

    With the wear in view that belief is normal, so these three are the whole state. Over a plan at the load u, the
    wear gains a normal amount, which moves the mean, and the precision gains u⁶ SPAN / NOISE². The approximations:

    - The value is interpolated linearly in the mean, and in the logarithm of the precision.
    - A crossing between two plans has the chance that a Brownian bridge gives it, with the limit moved out by
      0.5826 NOISE √DT for being looked at only each step (Broadie, Glasserman and Kou 1997).
    - A plan that ends in failure costs for half its time.

    `lives` runs the policy with none of these, and with the sensor's noise, which shows what they come to.
    """

    MEAN, STD, NOISE, ERROR = 0.016, 0.004, 0.012, 0.002

    def __init__(self, fine: int = 1):
        self.cell = 1 / (100 * fine + 0.5)  # so that 0 is a centre, and 1 an edge
        self.wear = np.arange(-15 * fine, 100 * fine + 1) * self.cell
        self.means = self.MEAN + self.STD * np.linspace(-4, 4, 48 * fine + 1)
        self.loads = np.linspace(0.5, 1, 25 * fine + 1)
        gains = np.arange(PLANS + 1)[:, None] * np.array([0.5**6, 1]) * SPAN / self.NOISE**2
        self.precisions = np.linspace(*np.log(self.STD**-2 + gains + [0, 1e-3]).T, 5 * fine, axis=1)

    @staticmethod
    def between(values, grid, x):
        place = np.interp(x, grid, np.arange(len(grid)))
        below = np.minimum(place.astype(int), len(grid) - 2)
        share = (place - below).reshape(place.shape + (1,) * (values.ndim - 1))
        return values[below] * (1 - share) + values[below + 1] * share

    def outcome(self, value, plan, precision, load, price, span):
        """The cost to go by mean and wear, for one precision and load. A failure within `span` is early."""
        exposure, variance = load**3 * span, np.exp(-precision)
        spread = np.sqrt(exposure**2 * variance + self.NOISE**2 * span)
        gains = self.means * exposure
        moves = np.arange((gains[0] - 5 * spread) // self.cell, (gains[-1] + 5 * spread) // self.cell + 1)
        surprise = moves[:, None] * self.cell - gains
        chance = norm.pdf(surprise / spread)
        chance /= chance.sum(axis=0)
        learnt = np.log(1 / variance + exposure**2 / (self.NOISE**2 * span))
        value = self.between(value, self.precisions[plan + 1], learnt)
        ends = np.arange(len(self.wear)) + moves.astype(int)[:, None]
        inside = np.clip(ends, 0, len(self.wear) - 1)
        room = 1 + 0.5826 * self.NOISE * np.sqrt(DT) - self.wear
        lasts = -np.expm1(-2 * room * room[inside] / (self.NOISE**2 * span)) * (ends < len(self.wear))
        cost = (1 - load) ** 2 * SPAN
        failing = price + cost / 2
        moved = np.moveaxis(value[:, inside], 1, 0) + cost - failing  # by move, next mean and wear
        weights = self.between(
            np.eye(len(self.means)), self.means, self.means + variance * exposure / spread**2 * surprise
        )
        return failing + np.tensordot(weights * chance[..., None], moved * lasts[:, None], ([0, 2], [0, 1]))

    def solve(self, price, strict=False):
        """The least cost from the start, and the loads by plan, precision, mean and wear."""
        value, policy = np.zeros((self.precisions.shape[1], len(self.means), len(self.wear))), []
        for plan in reversed(range(PLANS)):
            pairs = product(self.precisions[plan], self.loads)
            span = SPAN - DT * (plan == PLANS - 1 and not strict)
            costs = np.array([self.outcome(value, plan, *pair, price, span) for pair in pairs])
            costs = costs.reshape(len(value), len(self.loads), *value.shape[1:])
            value = costs.min(axis=1)
            policy.insert(0, self.loads[costs.argmin(axis=1)])
        return value[0, len(self.means) // 2, np.abs(self.wear).argmin()], policy

    def lives(self, policy, count, rng):
        """Each life's cost and whether it was early, with a Kalman filter for the wear and the rate."""
        rate, wear = rng.normal(self.MEAN, self.STD, count), np.zeros(count)
        seen, mean, cost, alive = np.zeros(count), np.full(count, self.MEAN), np.zeros(count), wear < 1
        Pww, Pwr, Prr = np.zeros(count), np.zeros(count), np.full(count, self.STD**2)
        for plan, loads in enumerate(policy):
            axes = zip(
                (-np.log(Prr), mean, seen), (self.precisions[plan], self.means, self.wear), strict=True
            )
            load = loads[tuple(np.rint(np.interp(x, a, np.arange(len(a)))).astype(int) for x, a in axes)]
            g = load**3 * DT
            for _ in range(STEPS):
                alive &= wear < 1
                cost += alive * (1 - load) ** 2 * DT
                wear += rate * g + rng.normal(0, self.NOISE * np.sqrt(DT), count)
                Pww, Pwr = Pww + 2 * g * Pwr + g**2 * Prr + self.NOISE**2 * DT, Pwr + g * Prr
                S = Pww + self.ERROR**2
                news = (wear + rng.normal(0, self.ERROR, count) - seen - mean * g) / S
                seen, mean = seen + mean * g + Pww * news, mean + Pwr * news
                Pww, Pwr, Prr = Pww - Pww**2 / S, Pwr - Pww * Pwr / S, Prr - Pwr**2 / S
        return cost, ~alive


def servo_at(kp: float, ki: float, target: float = 10_800.0, dt: float = 0.2) -> tuple[float, float]:
    """The mean tracking cost and the risk of the built-in servo at constant gains.

    The sampled loop is linear, as it never comes near its limits, so Lyapunov's equation gives its variances. The
    travel in a life varies by about 1 %, which is left out beside the 25 % of the wear rate.
    """
    # The position, the output and the disturbance, then the command and the noise, both held over a step.
    flow = np.zeros((5, 5))
    flow[:3] = [[-2, 0, 0, 2, 0], [0.2, -0.2, 0.2, 0, 0], [0, 0, -0.05, 0, 0.1 * np.sqrt(0.1 / dt)]]
    step = expm(flow * dt)[:3]
    # The loop's states are those three and the integral. Its two noises follow them.
    position, output, disturbance, integral, upset, noise = np.eye(6)
    error = -output - 0.005 * noise
    command = kp * error + ki * integral
    loop = np.vstack([step @ [position, output, disturbance, command, upset], integral + dt * error])
    P = np.eye(6)
    P[:4, :4] = solve_discrete_lyapunov(loop[:, :4], loop[:, 4:] @ loop[:, 4:].T)
    stroke = loop[0] - position
    travel = np.sqrt(2 / np.pi * stroke @ P @ stroke) / dt
    z = -np.log(2e-3 * travel * target) / 0.25  # of the rate at which the life is the target
    served = ndtr(z) + np.exp(0.25 * z + 0.25**2 / 2) * ndtr(-z - 0.25)  # the mean of min(life / target, 1)
    return P[1, 1] * target * served, ndtr(-z)


def servo(risk: float = 0.05) -> tuple[float, float, float]:
    """The least mean tracking cost of any constant gains that keep the risk, and those gains."""
    safe = {"type": "ineq", "fun": lambda gains: ndtri(risk) - ndtri(servo_at(*gains)[1])}
    found = minimize(
        lambda gains: servo_at(*gains)[0], [3, 1.5], bounds=[(1.5, 6), (0.5, 3)], constraints=safe
    )
    return found.fun, *found.x


PROGRAMMES = {
    "reference": (reference, 0.05),
    "reference-1%": (reference, 0.01),
    "hidden-rate": (Beliefs, 0.05),
    "crack": (crack, 0.05),
    "mill": (mill, 0.05),
}


@cache
def optimum(name: str, strict: bool = False) -> float:
    """The best mean of the objective's total, for a scenario of `tests.policies.plants.SCENARIOS`."""
    if name == "servo":
        return servo()[0]
    build, risk = PROGRAMMES[name]
    return abs(at_the_best_price(build(), risk, strict).value)


if __name__ == "__main__":
    for name in (*PROGRAMMES, "servo"):
        print(f"{name}: {optimum(name):.4f}, or {optimum(name, strict=True):.4f} if strict")
