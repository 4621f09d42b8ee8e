"""The two ways in which cachecast says no."""


class InputError(ValueError):
    """Bad input. The message is one line with the cause and the way out."""


class FleetError(RuntimeError):
    """The input was fine, but the fleet could not do what was asked."""
