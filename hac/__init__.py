"""Health-aware control: estimate a machine's wear, predict its life, and control it to last.

The names in `__all__` are the public interface. Everything else, submodules included, may change. Each is
imported on first use, which keeps the command line quick to start.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hac.adapters import adapt
    from hac.bond_graphs.graph import BondGraph
    from hac.cases import reproduce
    from hac.checking.run import check
    from hac.controllers.equations import ControlLaw, EquationController
    from hac.controllers.linear import LinearController
    from hac.controllers.pi import PI
    from hac.controllers.python import PythonController
    from hac.data.backtesting import backtest
    from hac.data.fitted import FittedLaw
    from hac.data.fitting import fit
    from hac.data.prediction import predict
    from hac.data.recovery import recover, residuals
    from hac.diagnosis.monitor import BondGraphMonitor
    from hac.errors import InputError
    from hac.estimators.daum import Daum
    from hac.estimators.ekf import EKF
    from hac.estimators.imm import IMM
    from hac.estimators.kf import KF
    from hac.estimators.pf import PF
    from hac.estimators.supervisor import Restart
    from hac.estimators.ukf import UKF
    from hac.model.assembly import Assembly
    from hac.model.declare import Delay, Input, Model, Noise, Parameter, State
    from hac.model.distributions import Gamma, LogNormal, Normal, Uniform, Weibull
    from hac.model.friction import friction
    from hac.model.modes import Mode, by_mode, next_mode
    from hac.model.vocabulary import lookup, opaque, quantise, wrap
    from hac.monitoring.assessment import Assessment
    from hac.monitoring.calibrating import calibrate
    from hac.monitoring.calibration import Calibration
    from hac.monitoring.monitor import Monitor
    from hac.planners.base import Plan, Planner, Situation
    from hac.planners.iterative import IterativePlanner
    from hac.planners.mpc import MPCPlanner
    from hac.planners.offset import OffsetPlanner
    from hac.planners.randomised import RandomisedPlanner
    from hac.planners.share import SharePlanner
    from hac.prognosis import metrics
    from hac.prognosis.prediction import Prediction
    from hac.prognosis.predictor import Predictor
    from hac.prognosis.replacement import plan_replacement
    from hac.report.outputs import plot, save
    from hac.scenarios.files import load
    from hac.simulation.detection import score_detection
    from hac.simulation.life import Simulation, run
    from hac.simulation.linearisation import linearise, trim
    from hac.simulation.margins import Margins, margins
    from hac.simulation.result import Result
    from hac.simulation.scenario import Event, Plant, Scenario
    from hac.simulation.tuning import tune_process_variance
    from hac.studies.policies import compare_replacement
    from hac.studies.result import Study
    from hac.studies.run import study

__all__ = [
    "EKF",
    "IMM",
    "KF",
    "PF",
    "PI",
    "UKF",
    "Assembly",
    "Assessment",
    "BondGraph",
    "BondGraphMonitor",
    "Calibration",
    "ControlLaw",
    "Daum",
    "Delay",
    "EquationController",
    "Event",
    "FittedLaw",
    "Gamma",
    "Input",
    "InputError",
    "IterativePlanner",
    "LinearController",
    "LogNormal",
    "MPCPlanner",
    "Margins",
    "Mode",
    "Model",
    "Monitor",
    "Noise",
    "Normal",
    "OffsetPlanner",
    "Parameter",
    "Plan",
    "Planner",
    "Plant",
    "Prediction",
    "Predictor",
    "PythonController",
    "RandomisedPlanner",
    "Restart",
    "Result",
    "Scenario",
    "SharePlanner",
    "Simulation",
    "Situation",
    "State",
    "Study",
    "Uniform",
    "Weibull",
    "adapt",
    "backtest",
    "by_mode",
    "calibrate",
    "check",
    "compare_replacement",
    "fit",
    "friction",
    "linearise",
    "load",
    "lookup",
    "margins",
    "metrics",
    "next_mode",
    "opaque",
    "plan_replacement",
    "plot",
    "predict",
    "quantise",
    "recover",
    "reproduce",
    "residuals",
    "run",
    "save",
    "score_detection",
    "study",
    "trim",
    "tune_process_variance",
    "wrap",
]

_MODULES = {
    "adapters": "adapt",
    "bond_graphs.graph": "BondGraph",
    "cases": "reproduce",
    "checking.run": "check",
    "controllers.equations": "ControlLaw EquationController",
    "controllers.linear": "LinearController",
    "controllers.pi": "PI",
    "controllers.python": "PythonController",
    "data.backtesting": "backtest",
    "data.fitted": "FittedLaw",
    "data.fitting": "fit",
    "data.prediction": "predict",
    "data.recovery": "recover residuals",
    "diagnosis.monitor": "BondGraphMonitor",
    "errors": "InputError",
    "estimators.daum": "Daum",
    "estimators.ekf": "EKF",
    "estimators.imm": "IMM",
    "estimators.kf": "KF",
    "estimators.pf": "PF",
    "estimators.supervisor": "Restart",
    "estimators.ukf": "UKF",
    "model.assembly": "Assembly",
    "model.declare": "Delay Input Model Noise Parameter State",
    "model.distributions": "Gamma LogNormal Normal Uniform Weibull",
    "model.friction": "friction",
    "model.modes": "Mode by_mode next_mode",
    "model.vocabulary": "lookup opaque quantise wrap",
    "monitoring.assessment": "Assessment",
    "monitoring.calibrating": "calibrate",
    "monitoring.calibration": "Calibration",
    "monitoring.monitor": "Monitor",
    "planners.base": "Plan Planner Situation",
    "planners.iterative": "IterativePlanner",
    "planners.mpc": "MPCPlanner",
    "planners.offset": "OffsetPlanner",
    "planners.randomised": "RandomisedPlanner",
    "planners.share": "SharePlanner",
    "prognosis": "metrics",
    "prognosis.prediction": "Prediction",
    "prognosis.predictor": "Predictor",
    "prognosis.replacement": "plan_replacement",
    "report.outputs": "plot save",
    "scenarios.files": "load",
    "simulation.detection": "score_detection",
    "simulation.life": "Simulation run",
    "simulation.linearisation": "linearise trim",
    "simulation.margins": "Margins margins",
    "simulation.result": "Result",
    "simulation.scenario": "Event Plant Scenario",
    "simulation.tuning": "tune_process_variance",
    "studies.policies": "compare_replacement",
    "studies.result": "Study",
    "studies.run": "study",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _MODULES.items():
            if name in names.split():
                return getattr(__import__(f"hac.{module}", fromlist=[name]), name)
        raise AttributeError(f"module 'hac' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
