"""What does another month of life cost? A plant that is not in the package, from equations to a trade-off."""

import numpy as np

import hac


class Heater(hac.Model):
    """An oven whose element ages twice as fast for each 20 K, and heats less as it ages."""

    time_unit = "h"

    temperature = hac.State(20.0, unit="°C")
    age = hac.State(0.0, low=0)
    power = hac.Input(unit="kW", low=0, high=8)
    ageing = hac.Parameter(hac.LogNormal(np.log(1e-3), 0.2), unit="1/h", low=0)  # at 200 °C
    error = hac.Noise(std=1.0, unit="K")

    def rates(self):
        heat = self.power * (1 - 0.2 * self.age) - 0.02 * (self.temperature - 20)
        return {"temperature": heat / 0.05, "age": self.ageing * 2 ** ((self.temperature - 200) / 20)}

    def sensors(self):
        return {"temperature": self.temperature + self.error}

    def failures(self):
        return {"burnt out": self.age >= 1}

    def totals(self):
        return {"energy": self.power}


scenario = hac.Scenario(
    duration="150 d",
    dt=0.1,
    plant=hac.Plant(model=Heater),
    controller=hac.PI(kp=0.05, ki=0.02, reference=200),
    estimator=hac.EKF(),
    predictor=hac.Predictor(samples=200),
    planner=hac.OffsetPlanner(target_life="60 d", risk=0.05, every="5 d"),
)
study = hac.study(scenario, runs=10, sweep={"planner.target_life": ["60 d", "90 d", "120 d"]}, workers=1)
print(study)
hac.save(study, "results/heater")
