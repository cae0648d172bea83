"""The errors that a user can cause or meet. Each message is one line that names the cause."""

from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from types import ModuleType


class Error(Exception):
    """The base of every error that l0dist raises on purpose. Its message names the cause.

    Example:
        >>> try:
        ...     l0dist.read("missing.cfl")
        ... except l0dist.Error as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(Error, ValueError):
    """A file, array or option cannot be used. Commands exit with 2."""


class RunError(Error):
    """The input was accepted but the run failed. Commands exit with 1."""


class CancelledError(RunError):
    """The run was asked to stop."""


class ResultWarning(UserWarning):
    """A warning that the run went on, but that its result may not be what was wanted.

    Example:
        >>> import warnings
        >>> A, b, x, _ = l0dist.random_problem(nonzeros=10)
        >>> with warnings.catch_warnings(action="error", category=l0dist.ResultWarning):
        ...     l0dist.sweep((A, b), {"sparsity": [1, 2, 3]}, method="omp", reference=x)
        Traceback (most recent call last):
        l0dist.errors.ResultWarning: the winner...
    """


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a misspelt method, option or choice, with the nearest valid name."""
    names = sorted(known)
    nearest = get_close_matches(str(name), names, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    return InputError(f"unknown {kind} {name!r}; {hint}(choose from: {', '.join(names)})")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}: install l0dist with its [{extra}] extra"
        ) from error
