"""Requests that the service turns down for a reason other than bad input, with their HTTP codes."""

from l0dist.errors import Error, InputError, RunError


class UnknownJobError(InputError):
    pass


class ConflictError(InputError):
    pass


class ForbiddenPathError(InputError):
    pass


class TooLargeError(InputError):
    pass


class QueueFullError(RunError):
    pass


class UnavailableError(RunError):
    """The service is stopping, or does not answer."""


STATUS_CODES: dict[type[Error], int] = {
    ForbiddenPathError: 403,
    UnknownJobError: 404,
    ConflictError: 409,
    TooLargeError: 413,
    QueueFullError: 429,
    UnavailableError: 503,
}


def status_code(error: Error) -> int:
    return STATUS_CODES.get(type(error), 422 if isinstance(error, InputError) else 500)


def error_from(code: int, message: str) -> Error:
    """The client's side of `status_code`."""
    for kind, known in STATUS_CODES.items():
        if code == known:
            return kind(message)
    return InputError(message) if code < 500 else RunError(message)
