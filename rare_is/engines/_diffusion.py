"""The engine for diffusions."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is._util._validation import shown
from rare_is.controls._base import Control, DiffusionControl
from rare_is.controls._launch import LaunchedControl
from rare_is.engines._audit import audit
from rare_is.engines._base import Options
from rare_is.engines._fused import FusedBackend
from rare_is.engines._seeds import child
from rare_is.engines._stepper import Stepper
from rare_is.engines._torch import run_torch
from rare_is.engines._traced import TracedEngine
from rare_is.problems._diffusion import Diffusion
from rare_is.problems._seams import drawn_starts, inertia_of, stepping_of
from rare_is.results._paths import Paths

#: Steps are counted in the working precision, which must hold them exactly.
_SINGLE_PRECISION_STEPS = 2**24


class _Launched(NamedTuple):
    """What was prepared for the feedback of a `LaunchedControl`."""

    control: LaunchedControl
    prepared: object


class DiffusionEngine(TracedEngine):
    """Draws paths that Brownian motions drive. The keywords are those of `TracedEngine`."""

    def __init__(self, problem: Diffusion, n_jobs: int | None = None, **settings: Any) -> None:
        super().__init__(problem, n_jobs, **settings)
        most = stepping_of(problem).max_steps
        if self.dtype == torch.float32 and most > _SINGLE_PRECISION_STEPS:
            raise ValueError(f"dtype=float32 cannot count {most} steps. Use float64, or raise dt.")

    def prepare(self, control: Control, options: Options) -> object:
        if isinstance(control, LaunchedControl):
            return _Launched(control, self.prepare(control.control, options))
        return super().prepare(control, options)

    def worthwhile_chunk(self, prepared: object, options: Options) -> int:
        feedback = prepared.prepared if isinstance(prepared, _Launched) else prepared
        return super().worthwhile_chunk(feedback, options)

    def run_chunk(
        self, control: object, n_paths: int, seed: SeedSequence, options: Options
    ) -> Paths:
        launcher, control = control if isinstance(control, _Launched) else (None, control)
        inertia, d = inertia_of(self.problem), self.problem.noise_dim
        if inertia is None or not inertia.is_maxwell or options.starts is not None:
            return super().run_chunk(control, n_paths, seed, options)
        rng, log_ratios = np.random.default_rng(child(seed, "launch")), np.zeros(n_paths)
        starts = drawn_starts(self.problem, n_paths, rng, options.heat)
        if launcher is not None:
            launches, log_ratios = launcher.launch(n_paths, rng, options.heat)
            starts[:, d:] = launches * inertia.speeds
        options = dataclasses.replace(options, starts=starts)
        paths = super().run_chunk(control, n_paths, seed, options)
        paths._launches = starts[:, d:] / inertia.speeds
        paths.log_weights = paths.log_weights + log_ratios
        paths.log_likelihood_ratios = paths.log_likelihood_ratios + log_ratios
        if paths.steps is not None and paths.steps._log_ratios is not None:
            paths.steps._log_ratios += log_ratios[paths.steps.path_index]
        return paths

    def audit(self, paths: Paths) -> list[str]:
        return audit(self.problem, paths)

    def _check_control(self, control: object) -> None:
        problem = self.problem
        if not isinstance(control, DiffusionControl):
            raise TypeError(f"A Problem needs a control for diffusions; got {shown(control)}.")
        if (control.dim, control.noise_dim) != (problem.dim, problem.noise_dim):
            raise ValueError(
                f"The control is for d={control.dim}, m={control.noise_dim}, but the problem has "
                f"d={problem.dim}, m={problem.noise_dim}. Fit a control on this problem."
            )

    def _new_backend(self) -> FusedBackend:
        precision = np.float32 if self.dtype == torch.float32 else np.float64
        return FusedBackend(Stepper(self.problem), np.dtype(precision))

    def _run_torch(
        self, control: DiffusionControl, n_paths: int, seed: SeedSequence, options: Options
    ) -> Paths:
        placement = self.device, self.dtype, self.choice == "torch_compile"
        return run_torch(Stepper(self.problem), control, n_paths, seed, options, *placement)
