import math
import sys

import numpy as np
import pytest

import hac
from hac.model.trace import trace

RATE = 0.125


def life(model):
    return hac.run(hac.Scenario(duration=100, dt=0.5, plant={"model": model})).end_of_life


def wearing(rate):
    class Wearing(hac.Model):
        wear, factor = hac.State(0.0), 0.125

        def rates(self):
            return {"wear": rate(self)}

        def failures(self):
            return {"worn": self.wear >= 0.999}

    return Wearing


@pytest.mark.parametrize("kind", ["global", "closure", "attribute", "array", "file", "opaque", "declaration"])
def test_a_run_follows_whatever_the_methods_read(kind, monkeypatch, tmp_path):
    cell, table, file = 0.125, np.full(2, 0.125), tmp_path / "rate"
    file.write_text("0.125")
    model = wearing(
        {
            "global": lambda s: RATE,
            "closure": lambda s: cell,
            "attribute": lambda s: s.factor,
            "array": lambda s: np.interp(s.wear, [0, 1], table),
            "file": lambda s: float(file.read_text()),
            "opaque": lambda s: hac.opaque(lambda x, rate=cell: rate)(s.wear),
            "declaration": lambda s: 0.125,
        }[kind]
    )
    assert life(model) == 8
    monkeypatch.setattr(sys.modules[__name__], "RATE", 0.25)
    cell = table[:] = model.factor = 0.25
    file.write_text("0.25")
    if kind == "declaration":
        model.wear = hac.State(0.5)
    assert life(model) == 4


def test_a_control_law_follows_too(monkeypatch):
    class Steady(hac.ControlLaw):
        def commands(self, reference, readings):
            return {"load": RATE}

    model = type("Driven", (wearing(lambda s: s.load),), {"load": hac.Input()})
    controller = hac.EquationController(model=Steady)
    scenario = hac.Scenario(duration=100, dt=0.5, plant={"model": model}, controller=controller)
    assert hac.run(scenario).end_of_life == 8
    monkeypatch.setattr(sys.modules[__name__], "RATE", 0.25)
    assert hac.run(scenario).end_of_life == 4


def test_what_has_not_changed_is_not_compiled_again():
    model = wearing(lambda s: hac.opaque(lambda x: math.exp(x))(s.wear) * RATE)
    assert trace(model) is trace(model)


def test_equations_that_never_repeat_are_kept_as_they_first_were():
    rng = np.random.default_rng(0)
    model = wearing(lambda s: rng.uniform())
    first = trace(model)
    with pytest.warns(UserWarning, match="other equations each time"):
        assert trace(model) is first
