"""Errors that are reported to the user as one message, without a traceback."""


class SpreadlayerError(Exception):
    """An error that the user can correct. The message names the file, the key and the fix.

    >>> from spreadlayer.core import open_run
    >>> try:
    ...     open_run("absent.h5")
    ... except SpreadlayerError as error:
    ...     print(error)
    absent.h5: there is no such run; ...
    """


class NumericalBreakdownError(SpreadlayerError):
    """The solution cannot be continued. A retry would fail at the same step.

    `time` is in s, and the coordinates are in degrees relative to the spin axis.
    """

    def __init__(self, time: float, colatitude_deg: float, longitude_deg: float, cause: str):
        super().__init__(time, colatitude_deg, longitude_deg, cause)
        self.time = time
        self.colatitude_deg = colatitude_deg
        self.longitude_deg = longitude_deg
        self.cause = cause

    def __str__(self) -> str:
        return (
            f"broke down at t = {self.time:.6g} s, colatitude {self.colatitude_deg:.1f} deg, "
            f"longitude {self.longitude_deg:.1f} deg: {self.cause}"
        )
