"""Rare-event estimates by learned importance sampling."""

import importlib
import types

from rare_is import catalog, exceptions, model_selection, molecules, plot, sets
from rare_is._util._former import keep_former_names as _keep_former_names
from rare_is._util._version import __version__
from rare_is.controls._base import Control
from rare_is.controls._file import load_control
from rare_is.controls._simple import FunctionControl
from rare_is.estimators._actor_critic._estimator import KLActorCritic
from rare_is.estimators._backward._deep_bsde import DeepBSDESolver
from rare_is.estimators._backward._lsmc import LSMCSolver
from rare_is.estimators._control_variates import ControlVariate
from rare_is.estimators._controlled._estimator import ControlledISEstimator
from rare_is.estimators._doob import DoobSolver
from rare_is.estimators._hjb import HJBSolver
from rare_is.estimators._monte_carlo import MonteCarloEstimator
from rare_is.estimators._passage._estimator import FirstPassageEstimator
from rare_is.estimators._policy._iteration import PolicyIterationSolver
from rare_is.estimators._policy._learner import PolicyOnlyLearner
from rare_is.estimators._reinforcement._reinforce import ReinforceControlLearner
from rare_is.estimators._reinforcement._td3 import TD3ControlLearner
from rare_is.estimators._shared._learning import l2_error
from rare_is.estimators._splitting._estimator import SplittingEstimator
from rare_is.estimators._sweep import rate_function, scgf_sweep
from rare_is.problems._chain import ChainProblem
from rare_is.problems._diffusion import Problem
from rare_is.problems._jump import JumpProblem
from rare_is.problems._langevin import LangevinProblem
from rare_is.problems._mdp import MDP
from rare_is.results._estimate import Estimate
from rare_is.results._passage import PassageEstimate
from rare_is.results._paths import Outcome, Paths
from rare_is.results._rate import RateEstimate

__all__ = [
    "MDP",
    "ChainProblem",
    "Control",
    "ControlVariate",
    "ControlledISEstimator",
    "DeepBSDESolver",
    "DoobSolver",
    "Estimate",
    "FirstPassageEstimator",
    "FunctionControl",
    "HJBSolver",
    "JumpProblem",
    "KLActorCritic",
    "LSMCSolver",
    "LangevinProblem",
    "MonteCarloEstimator",
    "Outcome",
    "PassageEstimate",
    "Paths",
    "PolicyIterationSolver",
    "PolicyOnlyLearner",
    "Problem",
    "RateEstimate",
    "ReinforceControlLearner",
    "SplittingEstimator",
    "TD3ControlLearner",
    "__version__",
    "catalog",
    "exceptions",
    "l2_error",
    "load_control",
    "model_selection",
    "molecules",
    "plot",
    "rate_function",
    "scgf_sweep",
    "sets",
]

_keep_former_names()


def __getattr__(name: str) -> types.ModuleType:
    if name == "envs":  # its classes derive from those of Gymnasium, which is optional
        return importlib.import_module("rare_is.envs")
    raise AttributeError(f"module 'rare_is' has no attribute {name!r}")
