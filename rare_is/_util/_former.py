"""Where the classes and functions that older pickles name are now."""

import importlib
import sys
import types

_SHARED = "rare_is.estimators._shared"

#: From a released `(module, name)` to the present one. Entries are never removed.
MOVED: dict[tuple[str, str], tuple[str, str]] = {
    (old, name): (new, name)
    for old, new, name in [
        ("rare_is._functions", "rare_is._functions._user", "UserFunction"),
        ("rare_is.estimators._base", f"{_SHARED}._base", "RareEventEstimator"),
        ("rare_is.estimators._chain_base", f"{_SHARED}._doob_base", "DoobEstimator"),
        ("rare_is.estimators._iterative", f"{_SHARED}._iterative", "IterativeEstimator"),
        ("rare_is.estimators._learning", f"{_SHARED}._learning", "l2_error"),
    ]
}


def present_name(name: str) -> str:
    """Return what a class is called now. Control files give no module."""
    return next((new for (_, old), (_, new) in MOVED.items() if old == name), name)


def keep_former_names() -> None:
    """Put what has moved in its old module too, where plain `pickle` looks for a public name.

    Call it once the whole package is imported.
    """
    for (old, name), (new, present) in MOVED.items():
        module = sys.modules.setdefault(old, types.ModuleType(old))
        setattr(module, name, getattr(importlib.import_module(new), present))
