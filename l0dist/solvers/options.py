"""Turning users' options into frozen settings, or into an error that names the one at fault."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from l0dist.errors import InputError, unknown_name

Settings = TypeVar("Settings")

_DESCRIPTIONS = {
    bool: "true or false",
    int: "a whole number, 0 or more",
    float: "a finite number, 0 or more",
    str: "text",
}


@cache
def option_types(settings_class: Any) -> dict[str, Any]:
    hints = get_type_hints(settings_class)
    return {field.name: hints[field.name] for field in fields(settings_class)}


def build(settings_class: type[Settings], options: Mapping[str, Any], owner: str) -> Settings:
    """Check options against a dataclass's annotations; `__post_init__` adds any tighter rule."""
    types = option_types(settings_class)  # type: ignore[arg-type]
    for name in options:
        if name not in types:
            raise unknown_name(f"{owner} option", name, types)
    return settings_class(**{name: _checked(name, options[name], types[name]) for name in options})


def _checked(name: str, value: Any, annotation: Any) -> Any:
    kinds = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else (annotation,)
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        value = value.item()
    words = [word for kind in kinds if get_origin(kind) is Literal for word in get_args(kind)]
    if value is None and NoneType in kinds:
        return None
    if isinstance(value, bool):
        if bool in kinds:
            return value
    elif isinstance(value, str):
        if value in words or str in kinds:
            return value
        if words:
            raise unknown_name(name, value, words)
    elif isinstance(value, numbers.Real) and 0 <= float(value) < math.inf:
        if float in kinds:
            return float(value)
        if int in kinds and float(value).is_integer():
            return int(float(value))
    expected = [*map(repr, words), *(text for kind, text in _DESCRIPTIONS.items() if kind in kinds)]
    raise InputError(f"{name} must be {' or '.join(expected)}, not {value!r}")
