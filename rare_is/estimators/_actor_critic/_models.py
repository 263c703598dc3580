"""Builds an actor and a critic in torch, scaled to the states that the dynamics visits."""

from typing import Any

import numpy as np
import torch
from numpy.random import SeedSequence

from rare_is.controls._chain_network import ChainNetwork, Perceptron
from rare_is.controls._frame import Frame
from rare_is.controls._network import NetworkControl, RadialControl
from rare_is.controls._simple import ZeroControl
from rare_is.engines._base import Engine
from rare_is.engines._seeds import child, torch_generator
from rare_is.estimators._actor_critic._settings import Settings
from rare_is.estimators._shared._learning import clock_of
from rare_is.problems._chain import ChainProblem
from rare_is.problems._seams import dynamics_of, starts_of, stepping_of, stopping_of
from rare_is.results._paths import Outcome


def build(engine: Engine, settings: Settings, seed: SeedSequence) -> tuple[Any, Perceptron]:
    """Return a control that does nothing yet, and a critic."""
    is_chain = isinstance(engine.problem, ChainProblem)
    generator = torch_generator(child(seed, "weights"))
    make_actor = _chain_actor if is_chain else _diffusion_actor
    control, inputs, duration = make_actor(engine, settings, child(seed, "pilot"), generator)
    # The critic of a diffusion is a network in any case: its gradient must be smooth.
    hidden = _hidden(settings) if is_chain else settings.hidden
    critic = Perceptron((inputs.shape[1], *hidden, 1), duration, generator)
    critic.standardise(inputs)
    return control, critic


def _hidden(settings: Settings) -> tuple[int, ...]:
    return settings.hidden if settings.approximation == "network" else ()


def _pilot(engine: Engine, control: Any, seed: SeedSequence, length: int) -> tuple[Any, Any]:
    """Return states and times that the untrained dynamics visits, up to any horizon."""
    length = stepping_of(engine.problem).horizon_steps or length
    paths = engine.simulate(control, 64, seed, max_steps=length, record=max(length // 64, 1))
    engine.audit(paths)
    assert paths.steps is not None
    sound = paths.outcomes != Outcome.DIVERGED
    kept = sound[paths.steps.path_index]
    return (
        np.concatenate([paths.steps.states[kept], paths.final_states[sound]]),
        np.append(paths.steps.times[kept], paths.final_times[sound]),
    )


def _chain_actor(
    engine: Engine, settings: Settings, seed: SeedSequence, generator: torch.Generator
) -> tuple[Any, np.ndarray, float | None]:
    problem, features, zero = engine.problem, settings.features, np.zeros(1, np.int64)
    graph, start, horizon = (
        problem._listed(),
        starts_of(problem)[:1],
        stepping_of(problem).horizon_steps,
    )
    n_labels = graph.n_labels if graph else problem._moves_from(start, zero).labels.shape[1]
    n_inputs = problem.dim if features is None else features(start, zero).shape[1]
    sizes = (n_inputs, *_hidden(settings), n_labels)
    control = ChainNetwork(sizes, horizon, problem, features, generator)
    if graph is not None and horizon is None:
        x, t = graph.states[graph.live], np.zeros(graph.live.sum(), np.int64)
    else:
        x, t = _pilot(engine, control, seed, 256 if stopping_of(problem).is_long_time else 32)
    inputs = control._inputs(x, t).astype(float)
    control.network.standardise(inputs)
    return control, inputs, horizon


def _diffusion_actor(
    engine: Engine, settings: Settings, seed: SeedSequence, generator: torch.Generator
) -> tuple[Any, np.ndarray, float | None]:
    problem, features, hidden = engine.problem, settings.features, _hidden(settings)
    frame, clock = Frame(dynamics_of(problem).noise), clock_of(problem)
    if features is not None:
        no_coordinates = torch.zeros((0, problem.dim), dtype=torch.float64)
        frame = Frame(dynamics_of(problem).noise, no_coordinates, [features])
    x, t = _pilot(engine, ZeroControl(problem.dim, problem.noise_dim), seed, 4096)
    inputs = frame(torch.from_numpy(x).double()).detach().numpy()
    control: NetworkControl
    if hidden or features is not None:
        control = NetworkControl(frame, clock, hidden, generator=generator)
    elif frame.size + (clock != "none") <= 3:
        control = RadialControl(frame, clock, n_centers=max(settings.n_modes, 2))
    else:
        raise ValueError(
            f"approximation='linear' needs features in {frame.size} dimensions. Give them, or "
            "use 'network'."
        )
    low, high = inputs.min(0), inputs.max(0)
    pad = np.where(high > low, (high - low) / 4, 1.0)
    duration = float(problem.horizon if stepping_of(problem).horizon_steps else t.max())
    control.place(low - pad, high + pad, duration)
    return control, inputs, None if clock == "none" else duration
