from .adapters import adapt as adapt
from .bond_graphs.graph import BondGraph as BondGraph
from .calibration.result import Calibration as Calibration
from .calibration.run import calibrate as calibrate
from .calibration.tuning import tune_process_variance as tune_process_variance
from .cases import reproduce as reproduce
from .checking.run import check as check
from .controllers.control_law import ControlLaw as ControlLaw, EquationController as EquationController
from .controllers.linear import LinearController as LinearController
from .controllers.pi import PI as PI
from .controllers.python import PythonController as PythonController
from .diagnosis.integrated import BondGraphMonitor as BondGraphMonitor
from .diagnosis.recovery import recover as recover, residuals as residuals
from .errors import InputError as InputError
from .estimators.daum import Daum as Daum
from .estimators.ekf import EKF as EKF
from .estimators.imm import IMM as IMM
from .estimators.kf import KF as KF
from .estimators.pf import PF as PF
from .estimators.supervisor import Restart as Restart
from .estimators.ukf import UKF as UKF
from .exporting.run import export as export
from .fitting.backtesting import backtest as backtest
from .fitting.fitted import FittedLaw as FittedLaw
from .fitting.remaining_life import predict as predict
from .fitting.run import fit as fit
from .learning.run import environment as environment
from .linear_analysis.linearisation import linearise as linearise, trim as trim
from .linear_analysis.margins import Margins as Margins, margins as margins
from .maintenance.settings import Maintenance as Maintenance
from .model.assembly import Assembly as Assembly
from .model.declare import (
    Delay as Delay,
    Fatigue as Fatigue,
    Input as Input,
    Model as Model,
    Noise as Noise,
    Parameter as Parameter,
    Shocks as Shocks,
    State as State,
)
from .model.distributions import (
    Gamma as Gamma,
    LogNormal as LogNormal,
    Normal as Normal,
    Uniform as Uniform,
    Weibull as Weibull,
)
from .model.friction import friction as friction
from .model.modes import Mode as Mode, by_mode as by_mode, next_mode as next_mode
from .model.vocabulary import lookup as lookup, opaque as opaque, quantise as quantise, wrap as wrap
from .monitoring.assessment import Assessment as Assessment
from .monitoring.monitor import Monitor as Monitor
from .planners.agent import AgentPlanner as AgentPlanner
from .planners.base import Plan as Plan, Planner as Planner, Situation as Situation
from .planners.iterative import IterativePlanner as IterativePlanner
from .planners.mpc import MPCPlanner as MPCPlanner
from .planners.offset import OffsetPlanner as OffsetPlanner
from .planners.randomised import RandomisedPlanner as RandomisedPlanner
from .planners.share import SharePlanner as SharePlanner
from .prognosis import metrics as metrics
from .prognosis.prediction import Prediction as Prediction
from .prognosis.predictor import Predictor as Predictor
from .policies.planner import PolicyPlanner as PolicyPlanner
from .prognosis.replacement import plan_replacement as plan_replacement
from .report.outputs import plot as plot, save as save
from .scenarios.loading import load as load
from .scenarios.scenario import Event as Event, Plant as Plant, Scenario as Scenario
from .simulation.run import Simulation as Simulation, run as run
from .simulation.result import Result as Result
from .studies.detection import score_detection as score_detection
from .studies.policies import compare_replacement as compare_replacement
from .studies.result import Study as Study
from .studies.run import study as study
