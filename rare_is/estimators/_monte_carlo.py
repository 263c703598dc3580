"""Plain Monte Carlo."""

from collections.abc import Callable

import pandas as pd
from numpy.random import SeedSequence
from sklearn.base import BaseEstimator

from rare_is._util._types import DeviceLike, DTypeLike, RandomState
from rare_is._util._validation import shown
from rare_is.controls._base import Control
from rare_is.engines._base import Options
from rare_is.engines._choice import neutral_control
from rare_is.estimators._shared._base import RareEventEstimator
from rare_is.estimators._shared._given import as_control
from rare_is.problems._base import BaseProblem
from rare_is.problems._chain import ChainProblem
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._jump import JumpProblem


class MonteCarloEstimator(RareEventEstimator):
    """Averages over paths of the original dynamics: the baseline. `fit` learns nothing.

    Parameters
    ----------
    control : control, fitted estimator or callable, optional
        Sample under this fixed control instead, with exact weights: one from `load_control`,
        say, or for a diffusion a function `u(x)` or `u(x, t)` from (n, d) to (n, m).
    engine : {"auto", "fused", "torch", "torch_compile"}, default="auto"
        "auto" compiles the problem's functions on the CPU, and otherwise runs them in torch.
    device : str or torch.device, default="cpu"
    dtype : {"float64", "float32"}, optional
        Of states and weights; by default float64 on the CPU and float32 elsewhere.
    n_jobs : int, optional
        Workers; by default all cores on the fused engine. Results do not depend on it.
    verbose : bool, default=False
        Show a progress bar.
    random_state : int or numpy generator, optional

    Attributes
    ----------
    problem_ : Problem, LangevinProblem, JumpProblem or ChainProblem
    control_ : Control
    history_ : DataFrame
        Empty.
    n_iter_ : int
        0.
    engine_ : str

    Examples
    --------
    >>> from rare_is import MonteCarloEstimator, catalog
    >>> model = MonteCarloEstimator(random_state=0).fit(catalog.double_well(beta=1.0))
    >>> round(model.estimate(rtol=0.001).value, 2)
    0.16
    """

    _problem_types = (Diffusion, JumpProblem, ChainProblem)

    def __init__(
        self,
        *,
        control: BaseEstimator | Control | Callable[..., object] | None = None,
        engine: str = "auto",
        device: DeviceLike | None = "cpu",
        dtype: DTypeLike = None,
        n_jobs: int | None = None,
        verbose: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.control = control
        self.engine = engine
        self.device = device
        self.dtype = dtype
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _fit(
        self, problem: BaseProblem, seed: SeedSequence, n_jobs: int | None
    ) -> dict[str, object]:
        control: object
        if self.control is None:
            control = neutral_control(problem)
        elif isinstance(problem, Diffusion):
            control = as_control("control", self.control, problem)
        else:
            control = getattr(self.control, "control_", self.control)
        if not isinstance(control, Control):
            raise TypeError(
                f"control must be a control or a fitted estimator; got {shown(control)}."
            )
        engine = self._engine(problem, n_jobs)
        engine.prepare(control, Options())
        return {
            "control_": control,
            "history_": pd.DataFrame(),
            "n_iter_": 0,
            "engine_": engine.name,
        }
