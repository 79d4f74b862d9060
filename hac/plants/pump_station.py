"""A pumping station that works while two of its three pumps do."""

from typing import ClassVar

import numpy as np
import sympy

from hac.model.assembly import Assembly
from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.distributions import LogNormal

YEAR = 8766.0  # h


class StationPump(Model):
    """A pump whose impeller erodes with the cube of its flow, and whose seal fails at random.

    The seal's hazard is proportional (Cox's form): it grows with the square of the flow, and exponentially
    with the erosion, which unbalances the impeller. All values are assumed.
    """

    time_unit = "h"
    total_units: ClassVar = {"energy": "kWh", "water": "m³"}

    wear = State(0.0, low=0)
    flow = Input(1.0, low=0)  # as a share of the rated flow

    erosion = Parameter(LogNormal(np.log(1.3 / YEAR), 0.7), unit="1/h", low=0)  # at the rated flow
    hazard = Parameter(0.04 / YEAR, unit="1/h", low=0)  # when new, at the rated flow
    efficiency = Parameter(0.8, low=0, high=1)  # when new
    rated_flow = Parameter(360.0, unit="m³/h", low=0)
    head = Parameter(20.0, unit="m", low=0)

    vibration_error = Noise(std=0.05)

    def rates(self) -> dict[str, sympy.Expr]:
        return {"wear": self.erosion * self.flow**3}

    def sensors(self) -> dict[str, sympy.Expr]:
        return {"vibration": self.wear + self.vibration_error}

    def hazards(self) -> dict[str, sympy.Expr]:
        return {"seal": self.hazard * self.flow**2 * np.exp(2 * self.wear)}

    def totals(self) -> dict[str, sympy.Expr]:
        water = self.rated_flow * self.flow
        lift = 9.81 * self.head / 3600  # kWh for each m³
        return {"water": water, "energy": water * lift * (1 + 0.05 * self.wear) / self.efficiency}


class VortexPump(StationPump):
    """Its impeller lies back from the flow, so it erodes less and wastes more."""

    erosion = Parameter(LogNormal(np.log(0.325 / YEAR), 0.7), unit="1/h", low=0)
    efficiency = Parameter(0.45, low=0, high=1)


class PumpStation(Assembly):
    """Three pumps deliver twice the rated flow of one. The third takes what the first two leave.

    When one has failed, the other two run at their rated flow.
    """

    a = b = StationPump
    c = VortexPump
    needed = 2
    total_units: ClassVar = {"earnings": "€"}

    flow_a = Input(2 / 3, low=0.5, high=1)
    flow_b = Input(2 / 3, low=0.5, high=1)

    tariff = Parameter(0.02, unit="€/m³")
    electricity = Parameter(0.15, unit="€/kWh")

    def couplings(self) -> dict[str, sympy.Expr]:
        working = {pump: getattr(self, f"{pump}_working") for pump in "abc"}
        split = {"a": self.flow_a, "b": self.flow_b, "c": 2 - self.flow_a - self.flow_b}
        whole = working["a"] * working["b"] * working["c"]
        return {f"{pump}_flow": whole * split[pump] + (1 - whole) * working[pump] for pump in split}

    def totals(self) -> dict[str, sympy.Expr]:
        totals = super().totals()
        return {"earnings": self.tariff * totals["water"] - self.electricity * totals["energy"], **totals}
