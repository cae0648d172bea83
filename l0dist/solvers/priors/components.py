"""Principal components along a series, found separately in each 16 × 16 tile of the image.

A tile is (part, frame, pixel), real parts before imaginary ones, so that sums over frames run along
pixels in SIMD lanes. The small eigenproblems are solved many at a time, with tiles in the lanes.
"""

import numpy as np

from l0dist.operators.compiled import inlined, kernel

TILE = 16
PIXELS = TILE * TILE
_ZERO, _HALF, _ONE, _TINY = np.float32(0), np.float32(0.5), np.float32(1), np.float32(1e-12)


@kernel
def cut_tiles(
    x: np.ndarray,
    phase: np.ndarray,
    unit: np.float32,
    frames: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> np.ndarray:
    """(tile, part, frame, pixel) of x / (unit · phase), at each tile's 16 `rows` and `columns`.

    Index i, mirrored beyond an edge, is given as −1 − i. Frames of zeros make up a multiple of 4.
    """
    tiles = np.empty((len(rows), 2, (len(frames) + 3) // 4 * 4, PIXELS), np.float32)
    tiles[:, :, len(frames) :] = 0
    places, scales = _locate(phase, _ONE / unit, -_ONE, rows, columns)
    for number, frame in enumerate(frames):
        image = x[frame].reshape(-1)
        for tile in range(len(rows)):
            real, imaginary, at = tiles[tile, 0, number], tiles[tile, 1, number], places[tile]
            for pixel in range(PIXELS):
                value = image[at[pixel]]
                real[pixel], imaginary[pixel] = value.real, value.imag
            _multiply(real, imaginary, scales[tile, 0], scales[tile, 1])
    return tiles


@kernel
def paste_tiles(
    tiles: np.ndarray,
    phase: np.ndarray,
    unit: np.float32,
    frames: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    target: np.ndarray,
) -> None:
    """Undo `cut_tiles`, into `target`, leaving out the mirrored pixels."""
    places, scales = _locate(phase, unit, _ONE, rows, columns)
    for number, frame in enumerate(frames):
        image = target[frame].reshape(-1)
        for tile in range(len(rows)):
            real, imaginary, at = tiles[tile, 0, number], tiles[tile, 1, number], places[tile]
            _multiply(real, imaginary, scales[tile, 0], scales[tile, 1])
            whole = (rows[tile, 0] | rows[tile, -1] | columns[tile, 0] | columns[tile, -1]) >= 0
            for pixel in range(PIXELS):
                if whole or (rows[tile, pixel >> 4] | columns[tile, pixel & 15]) >= 0:
                    image[at[pixel]] = complex(real[pixel], imaginary[pixel])


@kernel
def _locate(
    phase: np.ndarray, size: np.float32, sign: np.float32, rows: np.ndarray, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's flat index, and size · phase there, conjugated if the sign is negative."""
    places = np.empty((len(rows), PIXELS), np.uint32)
    scales = np.empty((len(rows), 2, PIXELS), np.float32)
    for tile in range(len(rows)):
        for pixel in range(PIXELS):
            row, column = rows[tile, pixel >> 4], columns[tile, pixel & 15]
            row, column = max(row, ~row), max(column, ~column)
            places[tile, pixel] = row * phase.shape[2] + column
            scales[tile, 0, pixel] = size * phase[0, row, column]
            scales[tile, 1, pixel] = size * sign * phase[1, row, column]
    return places, scales


@inlined
def _multiply(real: np.ndarray, imaginary: np.ndarray, c: np.ndarray, s: np.ndarray) -> None:
    for pixel in range(PIXELS):
        a, b = real[pixel], imaginary[pixel]
        real[pixel], imaginary[pixel] = a * c[pixel] - b * s[pixel], a * s[pixel] + b * c[pixel]


@kernel
def covariances(tiles: np.ndarray, frames: int) -> np.ndarray:
    """(part, frame, frame, tile): each tile's XXᴴ, on and below the diagonal."""
    size = tiles.shape[2]
    result = np.empty((2, frames, size, len(tiles)), np.float32)
    for tile in range(len(tiles)):
        for i in range(frames):
            a, b = tiles[tile, 0, i], tiles[tile, 1, i]
            for j in range(0, i + 1, 4):
                c, d = tiles[tile, 0, j : j + 4], tiles[tile, 1, j : j + 4]
                r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = _ZERO
                for p in range(PIXELS):
                    r0 += a[p] * c[0, p] + b[p] * d[0, p]
                    r1 += a[p] * c[1, p] + b[p] * d[1, p]
                    r2 += a[p] * c[2, p] + b[p] * d[2, p]
                    r3 += a[p] * c[3, p] + b[p] * d[3, p]
                    i0 += b[p] * c[0, p] - a[p] * d[0, p]
                    i1 += b[p] * c[1, p] - a[p] * d[1, p]
                    i2 += b[p] * c[2, p] - a[p] * d[2, p]
                    i3 += b[p] * c[3, p] - a[p] * d[3, p]
                for n, (real, imaginary) in enumerate(((r0, i0), (r1, i1), (r2, i2), (r3, i3))):
                    result[0, i, j + n, tile], result[1, i, j + n, tile] = real, imaginary
    return result


@kernel
def diagonalise(matrices: np.ndarray, sweeps: int) -> np.ndarray:
    """Turn `covariances` nearly diagonal, in place; return bases (part, component, frame, tile).

    However few the sweeps of Jacobi's rotations, a basis is unitary.
    """
    _, size, _, tiles = matrices.shape
    bases = np.zeros((2, size, size, tiles), np.float32)
    for i in range(size):
        bases[0, i, i] = 1
    turn = np.empty((3, tiles), np.float32)
    re, im, u, v = matrices[0], matrices[1], bases[0], bases[1]
    for _ in range(sweeps):
        for p in range(size):
            for q in range(p + 1, size):
                _find_rotation(re[p, p], re[q, q], re[q, p], im[q, p], turn)
                # Only the lower triangle is kept, so an entry above it is read as its conjugate.
                for k in range(p):
                    _rotate(re[p, k], im[p, k], re[q, k], im[q, k], turn, _ONE, _ONE)
                for k in range(p + 1, q):
                    _rotate(re[k, p], im[k, p], re[q, k], im[q, k], turn, -_ONE, _ONE)
                for k in range(q + 1, size):
                    _rotate(re[k, p], im[k, p], re[k, q], im[k, q], turn, -_ONE, -_ONE)
                for k in range(size):
                    _rotate(u[p, k], v[p, k], u[q, k], v[q, k], turn, _ONE, _ONE)
    return bases


@inlined
def _find_rotation(
    first: np.ndarray, second: np.ndarray, re: np.ndarray, im: np.ndarray, turn: np.ndarray
) -> None:
    """Diagonalise [[first, z*], [z, second]], larger value first: cosine and complex sine."""
    cosine, sine_re, sine_im = turn[0], turn[1], turn[2]
    for lane in range(len(first)):
        a, b = re[lane] + _TINY, im[lane]
        half, mean = _HALF * (first[lane] - second[lane]), _HALF * (first[lane] + second[lane])
        size = np.sqrt(a * a + b * b + _TINY * _TINY * _TINY)
        root = np.sqrt(half * half + size * size)
        tangent = size / (root + abs(half))
        large = _ONE / np.sqrt(_ONE + tangent * tangent)
        c, s = (large, large * tangent) if half >= 0 else (large * tangent, large)
        cosine[lane], sine_re[lane], sine_im[lane] = c, s * a / size, s * b / size
        first[lane], second[lane], re[lane], im[lane] = mean + root, mean - root, _ZERO, _ZERO


@inlined
def _rotate(
    pr: np.ndarray,
    pi: np.ndarray,
    qr: np.ndarray,
    qi: np.ndarray,
    turn: np.ndarray,
    p_sign: np.float32,
    q_sign: np.float32,
) -> None:
    """p, q = c·p + s*·q, c·q − s·p; a sign of −1 means that the conjugate is stored."""
    cosine, sine_re, sine_im = turn[0], turn[1], turn[2]
    for lane in range(len(pr)):
        c, sr, si = cosine[lane], sine_re[lane], sine_im[lane]
        a, b, e, f = pr[lane], p_sign * pi[lane], qr[lane], q_sign * qi[lane]
        pr[lane], pi[lane] = c * a + sr * e + si * f, p_sign * (c * b + sr * f - si * e)
        qr[lane], qi[lane] = c * e - sr * a + si * b, q_sign * (c * f - sr * b - si * a)


@kernel
def project(tiles: np.ndarray, bases: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """(part, image, pixel) for the wanted (tile, component), then three images of zeros.

    Each is turned to be as nearly real as it can be, and its row of `bases` is turned with it.
    """
    images = np.empty((2, np.count_nonzero(wanted) + 3, PIXELS), np.float32)
    images[:, -3:] = 0
    weights, number = np.zeros((2, tiles.shape[2]), np.float32), 0
    frames = bases.shape[2]
    for tile in range(len(tiles)):
        for component in range(frames):
            if not wanted[tile, component]:
                continue
            for frame in range(frames):
                weights[0, frame] = bases[0, component, frame, tile]
                weights[1, frame] = bases[1, component, frame, tile]
            real, imaginary = images[0, number], images[1, number]
            _combine(tiles[tile, 0], tiles[tile, 1], weights, frames, real, imaginary)
            c, s = _make_real(real, imaginary)
            for frame in range(frames):
                a, b = weights[0, frame], weights[1, frame]
                bases[0, component, frame, tile] = a * c - b * s
                bases[1, component, frame, tile] = a * s + b * c
            number += 1
    return images


@kernel
def expand(images: np.ndarray, bases: np.ndarray, wanted: np.ndarray, tiles: np.ndarray) -> None:
    """The adjoint of `project`, written into `tiles`."""
    weights, first = np.empty((2, tiles.shape[2]), np.float32), 0
    for tile in range(len(tiles)):
        kept = np.flatnonzero(wanted[tile])
        weights[:] = 0
        for frame in range(bases.shape[2]):
            for number in range(len(kept)):
                weights[0, number] = bases[0, kept[number], frame, tile]
                weights[1, number] = -bases[1, kept[number], frame, tile]
            real, imaginary = tiles[tile, 0, frame], tiles[tile, 1, frame]
            _combine(images[0, first:], images[1, first:], weights, len(kept), real, imaginary)
        first += len(kept)


@inlined
def _combine(
    re: np.ndarray,
    im: np.ndarray,
    weights: np.ndarray,
    count: int,
    real: np.ndarray,
    imaginary: np.ndarray,
) -> None:
    """The weighted sum of the first rows, four at a time."""
    for p in range(PIXELS):
        real[p] = imaginary[p] = _ZERO
    for j in range(0, count, 4):
        a0, a1, a2, a3 = weights[0, j], weights[0, j + 1], weights[0, j + 2], weights[0, j + 3]
        b0, b1, b2, b3 = weights[1, j], weights[1, j + 1], weights[1, j + 2], weights[1, j + 3]
        c, d = re[j : j + 4], im[j : j + 4]
        for p in range(PIXELS):
            c0, c1, c2, c3 = c[0, p], c[1, p], c[2, p], c[3, p]
            d0, d1, d2, d3 = d[0, p], d[1, p], d[2, p], d[3, p]
            real[p] += a0 * c0 + a1 * c1 + a2 * c2 + a3 * c3 - b0 * d0 - b1 * d1 - b2 * d2 - b3 * d3
            imaginary[p] += (
                a0 * d0 + a1 * d1 + a2 * d2 + a3 * d3 + b0 * c0 + b1 * c1 + b2 * c2 + b3 * c3
            )


@inlined
def _make_real(real: np.ndarray, imaginary: np.ndarray) -> tuple[np.float32, np.float32]:
    """Multiply by the unit number that leaves the least in the imaginary part, and return it."""
    along = across = _ZERO
    for p in range(PIXELS):
        along += real[p] * real[p] - imaginary[p] * imaginary[p]
        across += real[p] * imaginary[p]
    angle = -_HALF * np.arctan2(across + across, along)
    c, s = np.cos(angle), np.sin(angle)
    for p in range(PIXELS):
        a, b = real[p], imaginary[p]
        real[p], imaginary[p] = a * c - b * s, a * s + b * c
    return c, s
