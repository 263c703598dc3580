"""Controls of chains whose states are not listed, and the network that they are made of."""

import copy
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rare_is._util._validation import shown
from rare_is.controls._chain import ChainControl, check_times
from rare_is.controls._network import dense_layers
from rare_is.problems._chain import ChainProblem
from rare_is.problems._graph import Moves
from rare_is.problems._seams import chain_of


class Perceptron(torch.nn.Module):
    """A network of standardised inputs and, under a horizon, of time. It starts at zero."""

    center: Tensor
    scale: Tensor

    def __init__(
        self,
        sizes: Sequence[int],
        horizon: float | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__()
        self.sizes, self.horizon = tuple(sizes), horizon
        self.register_buffer("center", torch.zeros(sizes[0], dtype=torch.float32))
        self.register_buffer("scale", torch.ones(sizes[0], dtype=torch.float32))
        self.layers = dense_layers([sizes[0] + 2 * bool(horizon), *sizes[1:]], generator)

    def standardise(self, inputs: np.ndarray) -> None:
        """Take the centre and scale from sample inputs (n, n_inputs)."""
        spread = np.maximum(inputs.std(0), np.ptp(inputs, axis=0) / 4)
        self.center.copy_(torch.from_numpy(inputs.mean(0)))
        self.scale.copy_(torch.from_numpy(np.where(spread > 1e-12, spread, 1.0)))

    def forward(self, inputs: np.ndarray | Tensor, t: np.ndarray | Tensor) -> Tensor:
        """Map inputs (n, n_inputs) and times (n,), as arrays or tensors, to (n, n_outputs)."""
        signal = (torch.as_tensor(inputs).to(self.center) - self.center) / self.scale
        if self.horizon:
            left = (1 - torch.as_tensor(t).to(signal)[:, None] / self.horizon).clamp(min=0)
            # Near the horizon the answer changes as the root of the time that is left.
            signal = torch.cat([signal, 4 * left - 2, 6 * left.sqrt() - 4], 1)
        for depth, layer in enumerate(self.layers):
            signal = layer(torch.nn.functional.silu(signal) if depth else signal)
        return signal


class UnlistedControl(ChainControl):
    """A control that asks its problem for the moves from a state."""

    def __init__(self, problem: ChainProblem | None = None) -> None:
        super().__init__()
        self._problem = problem

    def attach(self, problem: ChainProblem) -> Self:
        """Return a copy that gets its moves from `problem`.

        A control file holds no code, so a control loaded from one needs this before `predict`.

        Parameters
        ----------
        problem : ChainProblem
            The problem that the control was fitted to.
        """
        if not isinstance(problem, ChainProblem):
            raise TypeError(f"problem must be a ChainProblem; got {shown(problem)}.")
        attached = copy.deepcopy(self)
        attached._problem = problem
        return attached

    def predict(self, X: ArrayLike, t: ArrayLike | None = None) -> np.ndarray:
        """Return the probabilities of the moves from states `X`, after `t` steps.

        Parameters
        ----------
        X : array-like of int, of shape (n, d)
        t : int or array-like of shape (n,), default=0

        Returns
        -------
        ndarray of shape (n, k), or (n, n_states) for a chain from a matrix
        """
        if self._problem is None:
            raise ValueError(
                "This control changes the moves of a chain, which are code and so were not in its "
                "file. Use control.attach(problem).predict(X)."
            )
        chain = chain_of(self._problem)
        x, graph = chain.read(X), chain.listed()
        times = check_times(t, len(x), chain.horizon and chain.horizon - 1)
        moves = chain.moves_from(x, times)
        probabilities = np.exp(self._log_policy(x, times, moves))
        if graph is None:
            return probabilities
        columns = moves.successors[..., 0] if graph.has_matrix else moves.labels
        result = np.zeros((len(x), graph.n_states if graph.has_matrix else graph.n_labels))
        np.add.at(result, (np.arange(len(x))[:, None], columns), probabilities)
        return result


class OwnDynamics(UnlistedControl):
    """Leaves a chain as it is."""

    def _log_policy(self, x: np.ndarray, t: np.ndarray, moves: Moves) -> np.ndarray:
        return moves.log_p

    def _arguments(self) -> dict[str, object]:
        return {}


def base_logits(moves: Moves) -> np.ndarray:
    """Return the logits that a policy shifts. At a dead end they are the chain's own."""
    return np.where((moves.tilted > -np.inf).any(1, keepdims=True), moves.tilted, moves.log_p)


class ChainNetwork(UnlistedControl):
    """A network that shifts the logit `log(probability * weight)` of each move.

    Parameters
    ----------
    sizes : sequence of int
        The numbers of inputs, of units in each hidden layer, and of move labels.
    horizon : int, optional
    problem : ChainProblem, optional
    features : callable, optional
        Maps states (n, d) and times (n,) to inputs. By default the inputs are the states.
    generator : torch.Generator, optional
    """

    def __init__(
        self,
        sizes: Sequence[int],
        horizon: int | None = None,
        problem: ChainProblem | None = None,
        features: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
        generator: torch.Generator | None = None,
    ) -> None:
        super().__init__(problem)
        self._features = features
        self.network = Perceptron(sizes, horizon, generator)

    def _inputs(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        return x if self._features is None else self._features(x, t)

    def _log_policy(self, x: np.ndarray, t: np.ndarray, moves: Moves) -> np.ndarray:
        with torch.no_grad():
            shifts = self.network(self._inputs(x, t), t).cpu().numpy()
        logits = base_logits(moves) + shifts[np.arange(len(x))[:, None], moves.labels]
        logits -= logits.max(1, keepdims=True)
        return logits - np.log(np.exp(logits).sum(1, keepdims=True))

    def _arguments(self) -> dict[str, object]:
        if self._features is not None:
            raise ValueError(
                "This control calls the function given as features, and a control file holds no "
                "code. Pickle the control, or fit without features."
            )
        return {"sizes": self.network.sizes, "horizon": self.network.horizon}
