"""What every kind of problem shares: it is frozen, stored, and has replicates."""

import copy
import dataclasses
import math
import secrets
import warnings
from collections.abc import Collection, Mapping
from typing import ClassVar, Self

import numpy as np

from rare_is._storage import Stored
from rare_is._util._display import html_table
from rare_is._util._types import DTypeLike
from rare_is._util._validation import check_choice, check_int, shown
from rare_is.problems._parts import Stepping, Stopping

_DEFAULT_MAX_STEPS = 1_000_000
#: How many samples scikit-learn sees in a bare problem, and so the most folds.
_IMPLICIT_REPLICATES = 20


class BaseProblem(Stored):
    """A question, with nothing simulated."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[object]]]
    #: The fields that `repr` shows by their size.
    _matrices: ClassVar[tuple[str, ...]] = ()
    _starts: np.ndarray
    #: Tells a replicate's random streams from those of its siblings.
    _stream: tuple[int, ...] = ()
    #: Seeds estimators that have no `random_state`, so that candidates still share streams.
    _entropy: int | None = None

    def replicates(self, n: int) -> list[Self]:
        """Return copies with independent random streams: the "samples" of scikit-learn.

        Parameters
        ----------
        n : int
            How many; at least the number of folds.

        Returns
        -------
        list of length n
        """
        entropy = self._entropy or secrets.randbits(64)
        copies = [copy.copy(self) for _ in range(check_int("n", n))]
        family = self.__dict__.get("_family") or secrets.randbits(64)
        for index, replicate in enumerate(copies):
            replicate._set(_stream=(*self._stream, index), _entropy=entropy, _family=family)
        return copies

    def __array__(self, dtype: DTypeLike = None, copy: bool | None = None) -> np.ndarray:
        """Return replicates. scikit-learn calls this on a problem that it must split into folds."""
        return np.fromiter(self.replicates(_IMPLICIT_REPLICATES), dtype=object)

    def _fields(self) -> dict[str, object]:
        return {f.name: getattr(self, f.name) for f in dataclasses.fields(self) if f.init}

    def _replaced(self, changes: Mapping[str, object]) -> Self:
        if unknown := sorted(set(changes) - set(known := self._fields())):
            raise TypeError(
                f"A {type(self).__name__} has no field {unknown[0]!r}; it has {', '.join(known)}."
            )
        changed = dataclasses.replace(self, **changes)
        changed._set(_stream=self._stream, _entropy=self._entropy)
        return changed

    def _stated(self) -> dict[str, str]:
        """Return each field that is not at its default, in a few words."""
        parts = {}
        for name, value in self._fields().items():
            if name in self._matrices and len(shape := getattr(value, "shape", ())) == 2:
                parts[name] = "<{} x {} matrix>".format(*shape)
            elif isinstance(value, np.ndarray):
                parts[name] = shown(value.tolist())
            elif callable(value):
                parts[name] = getattr(value, "__name__", type(value).__name__)
            elif value != self.__dataclass_fields__[name].default:
                parts[name] = repr(value)
        return parts

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map('='.join, self._stated().items()))})"

    def _repr_html_(self) -> str:
        return html_table(type(self).__name__, self._stated())

    def _check_ends(self, survival: str) -> None:
        """Check that paths end, and can count. `survival` is advice for a rate with `avoid`."""
        given = self._fields()
        check_choice("stop_at_target", given["stop_at_target"], (True, False))
        if given["max_steps"] is not None:
            self._set(max_steps=check_int("max_steps", given["max_steps"]))
        target, horizon = given["target"], given["horizon"]
        if target is None and horizon is None:
            raise ValueError(
                "Give a target, a horizon or both; got neither, so no path would ever count."
            )
        if horizon == math.inf and target is None and given["avoid"] is not None:
            raise ValueError(
                f"horizon=inf asks for a long-time rate, which takes no avoid. {survival}"
            )
        if not given["stop_at_target"] and (target is None or horizon in (None, math.inf)):
            raise ValueError(
                "stop_at_target=False asks whether a path is in target at the horizon, so it "
                f"needs a target and a finite horizon; got target={shown(target)}, {horizon=}."
            )

    def _fingerprint(self) -> bytes:
        """Return bytes that are the same in every process, and differ between problems."""
        raise NotImplementedError

    def _stopping(self) -> Stopping:
        raise NotImplementedError

    def _stepping(self) -> Stepping:
        """This serves a problem in discrete time."""
        horizon = self._stopping().horizon
        return self._steps_of(1.0, None if horizon is None else int(horizon))

    def _steps_of(self, dt: float, horizon_steps: int | None) -> Stepping:
        cap = getattr(self, "max_steps", None)
        return Stepping(dt, horizon_steps, cap or horizon_steps or _DEFAULT_MAX_STEPS, bool(cap))

    def _is_time_dependent(self) -> bool:
        return self._stopping().horizon is not None

    def _set(self, **attributes: object) -> None:
        self.__dict__.update(attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise dataclasses.FrozenInstanceError(
            f"A {type(self).__name__} cannot be changed; build a new one to set {name}."
        )

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


def stopping_rule(
    horizon: float | None, target: object, avoid: object, stop_at_target: bool
) -> Stopping:
    """Return the rule that these fields of a problem state, without its sets."""
    endless, has_target = horizon == math.inf, target is not None
    finite = None if endless else horizon
    return Stopping(
        finite, endless and not has_target, has_target, avoid is not None, bool(stop_at_target)
    )


def unpack(problem: object) -> tuple[BaseProblem, tuple[int, ...]]:
    """Return the problem behind a problem or a list of its replicates, and a stream key."""
    if isinstance(problem, BaseProblem):
        members = [problem]
    elif isinstance(problem, np.ndarray):
        members = list(problem.flat) if problem.dtype == object else []
    else:
        members = list(problem) if isinstance(problem, Collection) else []
    if not members or not all(isinstance(member, BaseProblem) for member in members):
        raise TypeError(
            "problem must be a Problem, ChainProblem or MDP, or the list from "
            f"problem.replicates(n); got {shown(problem)}."
        )
    if len({member.__dict__.get("_family", id(member)) for member in members}) > 1:
        raise ValueError(
            "problem is a list of different problems. Pass one problem, or the list from one "
            "call of problem.replicates(n)."
        )
    if len(members) > 1 and "_family" not in members[0].__dict__:
        warnings.warn(
            "problem is a list that repeats one problem, so all folds draw the same random "
            "numbers. Use problem.replicates(n).",
            stacklevel=3,
        )
    key = tuple(part for member in members for part in (len(member._stream), *member._stream))
    return members[0], key
