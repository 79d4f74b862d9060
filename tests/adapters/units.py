"""A heated block with a slow probe, as FMUs that PythonFMU makes."""

import subprocess
import sys

BLOCK = """
    def __init__(self, **given):
        super().__init__(**given)
        self.time, self.power, self.loss, self.ambient, self.core, self.probe = 0.0, 1.0, 0.5, 20.0, 25.0, 0.0
        self.hot, self.d_core, self.d_probe = False, 0.0, 0.0
        add, exact = self.register_variable, dict(initial=Initial.exact, variability=Variability.continuous)
        if THREE:
            add(Real("time", causality=Causality.independent, variability=Variability.continuous))
        else:
            add(Real("time", causality=Causality.local))
        add(Real("core", causality=Causality.local, **exact))
        add(Real("probe", causality=Causality.output, variability=Variability.continuous))
        add(Real("power", causality=Causality.input, variability=Variability.continuous))
        add(Real("loss", causality=Causality.parameter, variability=Variability.tunable))
        add(Real("ambient", causality=Causality.parameter, variability=Variability.fixed))
        hot = dict(variability=Variability.discrete, getter=lambda: self.probe > 30)
        add(Boolean("hot", causality=Causality.output, **hot))
        if EXCHANGE:
            add(Real("d_core", causality=Causality.local, variability=Variability.continuous, derivative=1))
            add(Real("d_probe", causality=Causality.local, variability=Variability.continuous, derivative=2))
        self.ageing, self.roughness, self.age, self.luck = 0.0, 0.0, 0.0, random.Random(0)
        add(Real("ageing", causality=Causality.parameter, variability=Variability.fixed))
        add(Real("roughness", causality=Causality.parameter, variability=Variability.fixed))
        drawn = dict(variability=Variability.continuous, getter=lambda: 2 * self.power)
        add(Real("current", causality=Causality.output, **drawn))

    def exit_initialization_mode(self):
        self.probe = self.ambient

    def get_continuous_state_derivatives(self):
        return [self.power - self.loss * (self.core - self.ambient), (self.core - self.probe) / 2]

    def do_step(self, time, step):
        if self.power > 1000:
            return False
        for _ in range(4):
            core, probe = self.get_continuous_state_derivatives()
            self.core, self.probe = self.core + core * step / 4, self.probe + probe * step / 4
        self.age += self.ageing * step
        self.core += step * (self.age + self.roughness * self.luck.gauss(0, 1))
        return True
"""
HEADS = {
    "two": """from pythonfmu import Boolean, Fmi2Causality as Causality, Fmi2Initial as Initial, Fmi2Slave, Real
from pythonfmu import Fmi2Variability as Variability
THREE = EXCHANGE = False
class Two(Fmi2Slave):""",
    "three": """from pythonfmu3 import Boolean, Fmi3Causality as Causality, Fmi3Initial as Initial, Fmi3Slave
from pythonfmu3 import Fmi3Variability as Variability, Float64 as Real
THREE, EXCHANGE = True, False
class Three(Fmi3Slave):""",
    "exchange": """from pythonfmu3 import Boolean, Fmi3Causality as Causality, Fmi3Initial as Initial, Fmi3SlaveBase
from pythonfmu3 import Fmi3Variability as Variability, Float64 as Real, ModelExchange
THREE = EXCHANGE = True
class Exchange(Fmi3SlaveBase, ModelExchange):""",
}


def make(kind, folder):
    script = folder / f"block_{kind}.py"
    script.write_text("import random\n" + HEADS[kind] + BLOCK)
    tool = "pythonfmu" if kind == "two" else "pythonfmu3"
    subprocess.run([sys.executable, "-m", tool, "build", "-f", script, "-d", folder], check=True)
    return folder / f"{kind.title()}.fmu"
