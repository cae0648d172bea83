"""Linear maps on shaped arrays."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from l0dist.operators.base import Operator
    from l0dist.operators.coils import Coils, Sense
    from l0dist.operators.dct import PartialDCT
    from l0dist.operators.fourier import PartialFourier
    from l0dist.operators.matrix import as_operator
    from l0dist.operators.wavelet import Wavelet

__all__ = ["Coils", "Operator", "PartialDCT", "PartialFourier", "Sense", "Wavelet", "as_operator"]

# Names load on first use, so that a scan pays only for the operators that it needs.
_HOMES = {
    "Coils": "coils",
    "Operator": "base",
    "PartialDCT": "dct",
    "PartialFourier": "fourier",
    "Sense": "coils",
    "Wavelet": "wavelet",
    "as_operator": "matrix",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'l0dist.operators' has no attribute {name!r}")
    return getattr(import_module(f"l0dist.operators.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
