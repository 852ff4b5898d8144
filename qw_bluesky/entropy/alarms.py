"""What every check of the random numbers shares."""

#: Each test's chance of a false alarm, which suits a night's symbols.
ALPHA = 2.0**-40


class HealthError(RuntimeError):
    """An alarm: the source of random numbers failed a check.

    Parameters
    ----------
    message, test
        What went wrong, and the name of the check, such as ``"repetition"``.
    """

    def __init__(self, message: str, test: str = "") -> None:
        super().__init__(message)
        self.test = test
