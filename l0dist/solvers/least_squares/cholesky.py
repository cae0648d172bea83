"""A Cholesky factor of a Gram matrix, updated as columns come and go.

For G = LLᴴ it is L⁻¹ that is kept, so a solve is two products and no substitution. Its rows are
held in short panels: a new row copies only the last panel, though states are never changed in
place, and both products are done while a panel is in the cache.
"""

import numpy as np

Panels = tuple[np.ndarray, ...]

_PANEL_ROWS = 32


def with_row(panels: Panels, row: np.ndarray) -> Panels:
    """One more row, at least as long as those before it."""
    if not panels or len(panels[-1]) == _PANEL_ROWS:
        return (*panels, row[np.newaxis])
    last = panels[-1]
    grown = np.zeros((len(last) + 1, row.size), row.dtype)
    grown[:-1, : last.shape[1]] = last
    grown[-1] = row
    return (*panels[:-1], grown)


def as_panels(rows: np.ndarray) -> Panels:
    return tuple(rows[first : first + _PANEL_ROWS] for first in range(0, len(rows), _PANEL_ROWS))


def solve(factor: Panels, right: np.ndarray) -> np.ndarray:
    """G⁻¹ · right."""
    result = np.zeros(right.size, right.dtype)
    for panel in factor:
        width = panel.shape[1]
        result[:width] += (panel @ right[:width]).conj() @ panel
    return result.conj()


def extended(factor: Panels, products: np.ndarray, rounding: float) -> Panels | None:
    """The factor with one more column, or None if that depends on the others.

    `products` are the inner products of the other columns with it, and last its squared norm.
    """
    row = np.empty_like(products)
    row[:-1], row[-1] = -solve(factor, products[:-1]).conj(), 1
    pivot = (row @ products).real
    if pivot <= 4 * rounding * products[-1].real:
        return None
    return with_row(factor, row / np.sqrt(pivot))


def without(factor: Panels, position: int) -> Panels:
    """The real factor less one column: Givens rotations gather it in a row, which is dropped."""
    untouched = position // _PANEL_ROWS
    size = factor[-1].shape[1]
    rows = np.vstack([np.pad(p, ((0, 0), (0, size - p.shape[1]))) for p in factor[untouched:]])
    before, after = np.split(rows, [position % _PANEL_ROWS])
    column = after[:, [position]]
    length = np.sqrt(np.cumsum(column**2, axis=0))
    gathered = np.cumsum(column * after, axis=0) / length
    rotated = (length[:-1] * after[1:] - column[1:] * gathered[:-1]) / length[1:]
    changed = as_panels(np.delete(np.vstack([before, rotated]), position, axis=1))
    return factor[:untouched] + tuple(
        panel[:, : _PANEL_ROWS * number + len(panel)].copy()
        for number, panel in enumerate(changed, untouched)
    )
