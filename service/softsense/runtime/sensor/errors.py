"""Why a well-formed request is refused. A refused request changes nothing."""


class NotFoundError(Exception):
    """There is no such sensor or lab result."""


class ConflictError(Exception):
    """The request contradicts what the sensor has already taken."""


class UnavailableError(Exception):
    """The sensor cannot answer now, but may later."""
