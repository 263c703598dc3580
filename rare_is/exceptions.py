"""The warnings and errors that rare_is adds to those of Python and scikit-learn."""

__all__ = ["FormatError", "ReliabilityWarning", "SimulationError", "SlowEngineWarning"]


class ReliabilityWarning(UserWarning):
    """An estimate or its error bar should not be trusted; the message says what to try."""


class SlowEngineWarning(UserWarning):
    """A function could not be compiled, so the slower torch engine runs it."""


class SimulationError(ValueError):
    """Paths blew up, met a NaN, or could not be made to reach the event."""


class FormatError(ValueError):
    """A stored object is damaged, foreign, or written by a newer release."""
