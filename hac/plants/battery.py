"""A lithium-ion cell that is charged and discharged once a day, and ages with time and with use.

The laws of ageing and their constants are those that NREL's BLAST-Lite 1.1.1 (Gasper and Smith) gives for its cell
`NMC_Gr_75Ah_A`. With t in thousands of days and n in tens of thousands of full cycles, a steady duty leaves

    capacity = 1 - calendar_stress t^0.578 - cycle_stress n^1.11.
"""

from typing import ClassVar

import numpy as np
import sympy

from hac.aliases import Floats
from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.distributions import LogNormal

CALENDAR, CYCLING = 0.578, 1.11
SIZE = 75.0  # A h
TRACE = 1e-9  # keeps the slopes of powers finite at zero


def open_circuit(soc: sympy.Expr) -> sympy.Expr:
    return 3.45 + 0.3 * soc + 0.45 * soc**2


def anode_potential(soc: Floats) -> Floats:
    x = 0.0085 + 0.7715 * soc  # the lithium in the graphite
    volts = 0.6379 + 0.5416 * np.exp(-305.5309 * x) - 0.6875 * np.tanh((x + 0.0117) / 0.0529)
    volts -= 0.044 * np.tanh((x - 0.1958) / 0.1088) + 0.0175 * np.tanh((x - 0.5692) / 0.0875)
    return np.asarray(volts - 0.1978 * np.tanh((x - 1.0571) / 0.0854))


def calendar_stress(soc: sympy.Expr, warmth: sympy.Expr) -> sympy.Expr:
    levels = np.linspace(0, 1, 21)  # a table is much quicker than the formula
    reactivity = np.interp(soc, levels, (anode_potential(levels) / 0.123) ** (-1 / 3))
    return 8.71e-7 * np.exp(10 * warmth**3 * reactivity)


def cycle_stress(depth: sympy.Expr, warmth: sympy.Expr) -> sympy.Expr:
    mean_rate = 2 * depth / 24  # the C-rate, over the whole day
    stress = 0.0267 + 1.64 * warmth**3 * np.sqrt(depth) + 0.011 * np.exp(mean_rate**2 / np.sqrt(warmth))
    return np.maximum(stress - 0.44 * np.exp(warmth**2 * np.sqrt(depth * mean_rate)), TRACE)


class Battery(Model):
    """A 75 Ah NMC cell, with a charger that holds first the current and then the voltage (CC-CV).

    Each day it may charge from 8:00 for `charge_time`, and it discharges to `lower_soc` from 18:00.
    """

    time_unit = "h"
    total_units: ClassVar = {"energy": "kWh"}

    soc = State(0.1, low=0, high=1)  # the state of charge, as a share of the present capacity
    current = State(0.0, unit="1/h")  # into the cell over the last step, as a C-rate
    temperature = State(25.0, unit="°C")
    depth = State(0.0, low=0)  # of the latest cycle
    stress = State(0.0, low=0)  # calendar_stress, as a mean over about a day
    calendar, cycling = State(0.0, low=0), State(0.0, low=0)  # the ages t and n, weighted by their stresses
    charge_rate = Input(0.4, unit="1/h", low=0, high=2)
    upper_soc = Input(0.9, low=0, high=1)  # sets the charger's voltage

    lower_soc = Parameter(0.1, low=0, high=1)
    discharge_rate = Parameter(0.4, unit="1/h", low=0)
    charge_time = Parameter(2.0, unit="h", low=0, high=9)
    resistance = Parameter(2e-3, unit="Ω", low=0)
    ambient = Parameter(25.0, unit="°C")
    cooling = Parameter(0.2, unit="W/K", low=0)
    heat_capacity = Parameter(0.4, unit="W h/K", low=0)
    ageing = Parameter(LogNormal(0.0, 0.15), low=0)  # its pace, against the cell that was tested
    least_capacity = Parameter(0.8, low=0, high=1)
    capacity_error = Noise(std=0.2)

    def _capacity(self) -> sympy.Expr:
        return 1 - (self.calendar + TRACE) ** CALENDAR - (self.cycling + TRACE) ** CYCLING

    def step(self) -> dict[str, sympy.Expr]:
        hour, days = (self.time + self.dt / 2) % 24, self.dt / 24
        held = (open_circuit(self.upper_soc) - open_circuit(self.soc)) / (SIZE * self.resistance)
        charge = np.clip(np.minimum(held, (self.upper_soc - self.soc) / self.dt), 0, self.charge_rate)
        discharge = np.clip((self.soc - self.lower_soc) / self.dt, 0, self.discharge_rate)
        current = np.select([hour < 8, hour < 8 + self.charge_time, hour > 18], [0, charge, -discharge])
        heat = self.resistance * (SIZE * self.current) ** 2 - self.cooling * (self.temperature - self.ambient)
        warmth = (self.temperature + 273.15) / 308.15
        by_time = (self.stress + TRACE) ** (1 / CALENDAR) / 1e3
        by_use = cycle_stress(self.depth + TRACE, warmth) ** (1 / CYCLING) * self.depth / 1e4
        return {
            "soc": self.soc + current * self.dt,
            "current": current,
            "temperature": self.temperature + heat * self.dt / self.heat_capacity,
            "depth": np.where((hour > 17) & (hour < 18), self.soc - self.lower_soc, self.depth),
            "stress": self.stress + (calendar_stress(self.soc, warmth) - self.stress) * days,
            "calendar": self.calendar + self.ageing * by_time * days,
            "cycling": self.cycling + self.ageing * by_use * self._capacity() * days,
        }

    def sensors(self) -> dict[str, sympy.Expr]:
        return {"capacity": self._capacity() + self.capacity_error}

    def failures(self) -> dict[str, sympy.Expr]:
        return {"faded": self._capacity() <= self.least_capacity}

    def totals(self) -> dict[str, sympy.Expr]:
        drawn = SIZE * np.maximum(-self.current, 0)
        return {
            "energy": self._capacity() * drawn * (open_circuit(self.soc) - self.resistance * drawn) / 1000
        }
