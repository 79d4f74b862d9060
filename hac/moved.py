"""Modules that held public names in the first release, and have moved. They still import by those paths."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "hac.controllers.equations": "hac.controllers.control_law",
    "hac.data.backtesting": "hac.fitting.backtesting",
    "hac.data.fitted": "hac.fitting.fitted",
    "hac.data.fitting": "hac.fitting.run",
    "hac.data.laws": "hac.fitting.laws",
    "hac.data.prediction": "hac.fitting.remaining_life",
    "hac.data.reading": "hac.fitting.reading",
    "hac.data.recovery": "hac.diagnosis.recovery",
    "hac.diagnosis.monitor": "hac.diagnosis.integrated",
    "hac.model.traced": "hac.model.vocabulary",
    "hac.monitoring.calibrating": "hac.calibration.run",
    "hac.monitoring.calibration": "hac.calibration.result",
    "hac.scenarios.files": "hac.scenarios.loading",
    "hac.simulation.detection": "hac.studies.detection",
    "hac.simulation.linearisation": "hac.linear_analysis.linearisation",
    "hac.simulation.margins": "hac.linear_analysis.margins",
    "hac.simulation.scenario": "hac.scenarios.scenario",
    "hac.simulation.tuning": "hac.calibration.tuning",
}


class _Importer:
    """Gives each of those modules under its former name, and an empty package for `hac.data`."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        known = name in MOVED or name == "hac.data"
        return ModuleSpec(name, self, is_package=True) if known else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, old: ModuleType) -> None:
        if old.__name__ in MOVED:
            sys.modules[old.__name__] = importlib.import_module(MOVED[old.__name__])


sys.meta_path.append(_Importer())
