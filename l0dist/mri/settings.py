"""A reconstruction's options: those of the coil model, and those of the method."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from l0dist.errors import InputError, unknown_name
from l0dist.solvers.method import Method
from l0dist.solvers.options import build, option_types
from l0dist.solvers.priors.prior import Denoiser, Finish, Prior
from l0dist.solvers.registry import make_method, method_class

# Of a method that admits one coefficient an iteration.
_MOST_SINGLE_STEPS = 2000
# Of an image's wavelet coefficients, about this share of the samples' number matters.
_SPARSE_SHARE = 0.3
# Even without noise, coil maps explain the data only to about this share of the image's peak.
_MODEL_ERROR = 1e-3


@dataclass(frozen=True, kw_only=True)
class CoilOptions:
    #: How many virtual coils to keep; by default, those that hold signal.
    coils: int | None = None
    #: Sets of ESPIRiT maps; by default two only where the object folds over.
    map_sets: int | None = None
    #: Whether lone samples far above their neighbours are left out as interference.
    spikes: Literal["drop", "keep"] = "drop"

    def __post_init__(self) -> None:
        if self.coils == 0:
            raise InputError("coils must be at least 1")
        if self.map_sets not in (None, 1, 2):
            raise InputError(f"map_sets must be 1 or 2, not {self.map_sets}")


@dataclass(frozen=True, kw_only=True)
class WaveletOptions:
    """The basis in which a method that needs one seeks a sparse image."""

    wavelet: str = "db2"
    levels: int = 4


@dataclass(frozen=True)
class Settings:
    method: str
    #: As the user gave them, in plain JSON types.
    options: dict[str, Any]
    coil: CoilOptions
    basis: WaveletOptions | None
    method_options: dict[str, Any]
    #: The axis to solve as one series, "none", or None to let the sampling decide.
    joint: str | None = None
    #: The user's f(image, threshold) -> image, in place of our shrinkage. It is not in `options`.
    prior: Callable[[np.ndarray, float], np.ndarray] | None = None

    @classmethod
    def parse(cls, method: str = "frame", options: Mapping[str, Any] | None = None) -> "Settings":
        given = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in (options or {}).items()
        }
        kind, prior = method_class(method), given.pop("prior", None)
        own, over_wavelets = option_types(kind), kind.needs_basis
        coil, basis = option_types(CoilOptions), option_types(WaveletOptions)
        known = own | coil | {"joint": str} | (basis if over_wavelets else {})
        for name in given:
            if name not in known:
                raise unknown_name(f"{method} option", name, known)

        def among(names: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in given.items() if name in names}

        settings = cls(
            method,
            given,
            build(CoilOptions, among(coil), method),
            build(WaveletOptions, among(basis), method) if over_wavelets else None,
            among(own),
            given.get("joint"),
            prior,
        )
        if not isinstance(settings.joint, str | None):
            raise InputError(f"joint must name an axis, or be 'none', not {settings.joint!r}")
        if prior is not None and not callable(prior):
            raise InputError("prior must be a Python function f(image, threshold) -> image")
        if prior is not None and not kind.takes_prior:
            raise InputError(f"{method} takes no prior: use frame")
        make_method(method, settings.completed(noise=0.01, samples=100, pixels=100))
        if settings.basis:
            from l0dist.operators.wavelet import Wavelet

            Wavelet((16,), settings.basis.wavelet, levels=min(settings.basis.levels, 4))
        return settings

    @property
    def kind(self) -> type[Method[Any]]:
        """The method's class, which declares what it needs."""
        return method_class(self.method)

    @property
    def drops_spikes(self) -> bool:
        """A zero-filled image shows the data as they are."""
        return self.kind.needs_model and self.coil.spikes == "drop"

    def completed(self, noise: float, samples: int, pixels: int) -> dict[str, Any]:
        """The method's options, with those that the user left out taken from the scan.

        `noise` is that of one sample, with the data scaled so that the image's peak is near 1.
        """
        own = option_types(self.kind)
        level = math.hypot(noise, _MODEL_ERROR)
        inferred = {
            "noise_norm": level * math.sqrt(samples),
            "sparsity": max(1, int(_SPARSE_SHARE * min(samples, pixels))),
            "weight": 0.3 * level,
        }
        chosen = {name: value for name, value in self.method_options.items() if value is not None}
        wanted = self.kind.needs
        if "sparsity" in chosen and "sparsity" not in wanted:
            return chosen  # The user has said where to stop.
        return {name: inferred[name] for name in wanted if name in own} | chosen

    def image_prior(self, dimensions: int, threads: int = 1, quick: bool = False) -> Prior:
        """For a single image, (set, *grid)."""
        from l0dist.solvers.priors.local_dct import LocalDct, SimilarPatches

        axes = tuple(range(1, 1 + dimensions))
        if self.prior:
            return Denoiser(axes, self.prior)
        hard = self.method_options.get("variant") == "hard"
        finish = Finish(SimilarPatches(axes), quick) if dimensions == 2 and not hard else None
        return LocalDct(axes, hard, threads, finish=finish)

    def check_size(self, image_shape: Sequence[int], coils: int) -> None:
        """Refuse a method that would take hours on an image of this size."""
        if not self.kind.one_atom_a_step:
            return
        if any(self.method_options.get(name) for name in ("sparsity", "max_iterations")):
            return
        needed = int(_SPARSE_SHARE * math.prod(image_shape) / 3)
        if needed > _MOST_SINGLE_STEPS:
            raise InputError(
                f"{self.method} adds one coefficient an iteration, and an image of shape "
                f"{tuple(image_shape)} needs about {needed}, which is not practical: use frame "
                "or pdasc, or set max_iterations to run it anyway"
            )
