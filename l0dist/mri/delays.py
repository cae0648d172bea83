"""Gradient delays of a radial scan, estimated from its data.

A delay moves every sample of a spoke with direction n by S·n, for one small symmetric matrix S
(Peters et al., MRM 50:1, 2003). Near k = 0 the spokes overlap, so only the right S lets one coarse
image a coil explain them all. S is found by Gauss–Newton steps on that fit's residual, with the
images eliminated (variable projection).
"""

import itertools
from dataclasses import replace

import numpy as np

from l0dist.mri.coils.compression import principal_coils
from l0dist.mri.field_of_view import widening
from l0dist.mri.scan import Scan
from l0dist.mri.spokes import Spokes, spokes_of

# By the number of dimensions: how far from k = 0 samples are used, in cycles per field of view,
# and from how many spokes.
_RADIUS, _MOST_SPOKES = {2: 3.0, 3: 1.6}, {2: 96, 3: 200}
_FEWEST_SPOKES, _MOST_IMAGES, _MOST_COILS, _MOST_STEPS = 8, 6, 4, 12
# Delays are corrected if they move a sample this far, and explain this share of the residual.
_LEAST_SHIFT, _LEAST_GAIN = 0.02, 0.3
_LONGEST_STEP = 0.4


def with_delays_corrected(scan: Scan) -> Scan:
    """The scan with the trajectory that was really followed, if that differs from the given one."""
    delays = gradient_delays(scan)
    if delays is None:
        return scan
    assert scan.trajectory is not None
    ends = np.moveaxis(scan.trajectory, scan.axes.index("sample"), 0)
    directions = _unit(ends[-1] - ends[len(ends) // 2])[..., : len(delays)]
    moved = scan.trajectory.copy()
    moved[..., : len(delays)] += np.expand_dims(directions @ delays, scan.axes.index("sample"))
    shifts = ", ".join(f"{shift:.2f}" for shift in np.diag(delays))
    note = f"corrected gradient delays, which moved spokes by {shifts} cycles per field of view"
    return replace(scan, trajectory=moved, notes=(*scan.notes, note))


def gradient_delays(scan: Scan) -> np.ndarray | None:
    """S in cycles per field of view; None if the scan is not radial, or shows no delay."""
    centres: list[_Centre] = []
    widened = widening(scan)
    for spokes in spokes_of(scan, _MOST_IMAGES):
        if len(spokes.shots) < scan.sizes["shot"] * 0.9:
            return None
        if centre := _Centre.of(spokes, widened):
            centres.append(centre)
        if sum(centre.spokes for centre in centres) >= _MOST_SPOKES[2]:
            break
    if not centres:
        return None
    identity = np.eye(centres[0].points.shape[1])
    basis = _symmetric_basis(len(identity))

    def linearised(delays: np.ndarray) -> tuple[float, np.ndarray]:
        """The squared residual, and the step that should lower it."""
        fits = [centre.linearised(delays, basis) for centre in centres]
        residual, slopes = (np.concatenate(each, axis=-1) for each in zip(*fits, strict=True))
        curvature, gradient = (slopes.conj() @ slopes.T).real, (slopes.conj() @ residual).real
        step = np.tensordot(np.linalg.lstsq(curvature, gradient, rcond=1e-4)[0], basis, 1)
        return float(np.vdot(residual, residual).real), step

    # From zero, a delay of over a cycle leads to a false minimum; the echo's place is near enough.
    starts = [0 * identity, -np.mean([centre.echo for centre in centres]) * identity]
    fits = [linearised(start) for start in starts]
    best = int(fits[1][0] < fits[0][0])
    delays, (residual, step) = starts[best], fits[best]
    for _ in range(_MOST_STEPS):
        if (size := np.abs(step).max()) < _LEAST_SHIFT / 4:
            moved = np.abs(delays + step).max() > _LEAST_SHIFT
            return delays + step if moved and residual < (1 - _LEAST_GAIN) * fits[0][0] else None
        delays = delays + step * min(1, _LONGEST_STEP / size)
        residual, step = linearised(delays)
    return None


class _Centre:
    """One image's samples near k = 0, and the pixels of a coarse image that can explain them."""

    def __init__(
        self, points: np.ndarray, directions: np.ndarray, values: np.ndarray, widening: float
    ) -> None:
        self.points, self.directions, self.values = points, directions, values
        self.spokes = len(np.unique(directions, axis=0))
        power = np.square(np.abs(values)).sum(axis=1)
        #: Where along the spokes the signal is centred.
        self.echo = float(np.average(np.vecdot(points, directions), weights=power))
        side = int(np.ceil(2 * np.abs(points).max() * widening)) + 3
        line = (np.arange(side) + 0.5) / side - 0.5
        self.pixels = widening * np.array(list(itertools.product(line, repeat=points.shape[1])))

    @classmethod
    def of(cls, spokes: Spokes, widening: float) -> "_Centre | None":
        dimensions = 3 if spokes.steps[:, 2:].any() else 2
        # Spokes that follow each other saw the same object, even if it moves.
        start = max(0, len(spokes.shots) - _MOST_SPOKES[dimensions]) // 2
        chosen = np.arange(start, min(start + _MOST_SPOKES[dimensions], len(spokes.shots)))
        if not _spread_out(_unit(spokes.steps[chosen])):
            chosen = np.unique(np.linspace(0, len(spokes.shots) - 1, len(chosen)).astype(int))
        points, values = spokes.points[chosen], spokes.samples(chosen).transpose(1, 0, 2)
        near = np.linalg.norm(points, axis=-1) <= _RADIUS[dimensions] / widening
        near &= values.any(axis=0) & np.isfinite(values).all(axis=0)
        if np.count_nonzero(near.sum(axis=1) > 2) < _FEWEST_SPOKES:
            return None
        directions = _unit(spokes.steps[chosen])[np.nonzero(near)[0], :dimensions]
        values = values[:, near] / np.abs(values[:, near]).max()
        strongest = principal_coils(values)[0][:_MOST_COILS] @ values
        return cls(points[near][:, :dimensions], directions, strongest.T, widening)

    def linearised(self, delays: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the best images leave of the samples, and its slope along each of a basis for S."""
        waves = np.exp(-2j * np.pi * (self.points + self.directions @ delays) @ self.pixels.T)
        gram = waves.conj().T @ waves
        inverse = np.linalg.inv(gram + 1e-5 * len(waves) * np.eye(len(gram)))
        images = inverse @ (waves.conj().T @ self.values)
        gradients = np.stack([waves @ (-2j * np.pi * x[:, None] * images) for x in self.pixels.T])
        slopes = np.einsum("bij,si,jsc->bsc", basis, self.directions, gradients)
        slopes -= waves @ (inverse @ (waves.conj().T @ slopes))
        return (self.values - waves @ images).ravel(), slopes.reshape(len(basis), -1)


def _spread_out(directions: np.ndarray) -> bool:
    spread = np.linalg.eigvalsh(directions.T @ directions)
    return bool(spread[-2] > 0.5 * spread[-1])


def _symmetric_basis(size: int) -> np.ndarray:
    pairs = itertools.combinations_with_replacement(np.eye(size), 2)
    return np.array([np.maximum(np.outer(a, b), np.outer(b, a)) for a, b in pairs])


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
