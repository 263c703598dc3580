"""Adam now lives in `_adam`; this file goes once nothing imports it."""

from rare_is.estimators._adam import Adam

__all__ = ["Adam"]
