"""The ways in which cachecast says no."""


class InputError(ValueError):
    """Bad input. The message is one line with the cause and the way out."""


class FleetError(RuntimeError):
    """The input was fine, but the fleet could not do what was asked."""


class Unavailable(InputError):
    """A port, a folder or a disk cannot be had now. A service that is started again may find it free."""


def release_frames(error: BaseException) -> None:
    """Drops the traceback of an error that has been dealt with.

    Its traceback holds the frames that it passed, and those hold the future or the variable that carried it. That
    cycle would keep all their data until the next full collection.
    """
    error.__traceback__ = None
    error.__context__ = None
