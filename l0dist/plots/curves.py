"""Scores against parameters, and solvers' histories."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from l0dist.errors import InputError, unknown_name
from l0dist.plots.figure import panels, plain
from l0dist.reconstruction.result import Reconstruction
from l0dist.solvers.result import Result
from l0dist.sweeps.result import Best, Sweep, describe

Solved = Result | Reconstruction | Best

_MOST_LINES = 12
_MOST_TICKS = 16
# Curves of success often coincide, and must show through each other.
_MARKERS, _HOLLOW = "os^vDx+*", {"fillstyle": "none", "linewidth": 1.2}
_STAR = {"marker": "*", "linestyle": "", "markersize": 14, "color": "k", "markeredgecolor": "w"}
_SUPPORT = "support_recovery"
_NAMES = {
    "held_out": "held-out error",
    "psnr": "PSNR (dB)",
    "ssim": "SSIM",
    "relative_error": "relative error",
    "support_recovery": "support recovery",
}


def score_curve(sweep: Sweep, x: str | None = None, *, value: str = "score") -> Figure:
    """Plot a sweep's score against one parameter, with a line for each setting of the others.

    Args:
        sweep: What `l0dist.sweep` returned. Seeds are averaged.
        x: The parameter; by default the one with the most values.
        value: The column of `sweep.table` to show, such as "seconds".

    Example:
        >>> A, b, _, _ = l0dist.random_problem(noise=0.01)
        >>> done = l0dist.sweep((A, b), {"sparsity": [5, 10, 40]}, method="omp")
        >>> l0dist.plots.score_curve(done).axes[0].get_xlabel()
        'sparsity'
    """
    table, varied = _table(sweep, x, value)
    x = x or varied[0]
    others = [name for name in varied if name not in (x, "seed")]
    if len(table[others].drop_duplicates()) > _MOST_LINES:
        others, style = [], "o"  # Random draws, say: no two points lie on one line.
    else:
        style = "o-" if _is_numeric(table[x]) else "o"
    figure, ((axis,),) = panels(1, 1)
    for name, group in _groups(table, others):
        means = group.groupby(x, observed=True)[value].mean()
        axis.plot(list(means.index), means.to_numpy(float), style, label=name, markersize=4)
    if sweep.best_row is not None and "seed" not in varied:
        winner = table.loc[sweep.best_row]
        axis.plot([winner[x]], [winner[value]], label="best", **_STAR)
    axis.set(xlabel=plain(x), ylabel=_value_name(sweep, value))
    axis.set(yscale=_scale(table[value], 100))
    if _is_numeric(table[x]):
        axis.set(xscale=_scale(table[x], 15))
    _finish(axis)
    return figure


def heat_map(
    sweep: Sweep, x: str | None = None, y: str | None = None, *, value: str = "score"
) -> Figure:
    """Plot a sweep's score over two parameters, as coloured cells.

    Args:
        sweep: What `l0dist.sweep` returned. A cell is the mean over seeds, and the best over any
            further parameter.
        x: The parameter across; by default the one with the most values.
        y: The parameter upwards; by default the next.
        value: The column of `sweep.table` to show, such as "seconds".

    Example:
        >>> grid = {"rows": [20, 60], "nonzeros": [2, 20]}
        >>> done = l0dist.sweep(l0dist.random_problem, grid, method="omp")
        >>> l0dist.plots.heat_map(done, "rows", "nonzeros").axes[0].get_ylabel()
        'nonzeros'
    """
    table, varied = _table(sweep, x, y, value)
    x, y = _two_axes([name for name in varied if name != "seed"], x, y)
    higher = sweep.higher_is_better if value == "score" else value in ("psnr", "ssim", _SUPPORT)
    settings = list({x, y, *varied} - {"seed"})
    means = table.groupby(settings, observed=True)[value].mean().astype(float)
    cells = means.groupby([y, x], observed=True).agg("max" if higher else "min").unstack()
    figure, ((axis,),) = panels(1, 1, 6, 4)
    colours = {"cmap": "viridis" if higher else "viridis_r", "norm": _scale(table[value], 100)}
    figure.colorbar(_draw_cells(axis, cells, **colours), label=_value_name(sweep, value))
    if sweep.best_row is not None and "seed" not in varied:
        winner = table.loc[sweep.best_row]
        if winner[x] in cells.columns and winner[y] in cells.index:
            axis.plot(cells.columns.get_loc(winner[x]), cells.index.get_loc(winner[y]), **_STAR)
            axis.set_title("★ best", fontsize=9, loc="right")
    return figure


def phase_transition(
    sweep: Sweep,
    x: str | None = None,
    y: str | None = None,
    *,
    by: str | None = None,
    tolerance: float | None = None,
) -> Figure:
    """Plot the share of a sweep's seeds for which the true signal was recovered.

    Args:
        sweep: A sweep that has a reference, or one of generated problems. A failed point counts
            as not recovered.
        x: The parameter across. With neither axis named, two numeric parameters make a map.
        y: A second parameter, which turns the curves into a map.
        by: A parameter that gets a panel for each of its values.
        tolerance: The relative error that counts as recovered. By default the support must be
            exact, which a scan's never is.

    Example:
        >>> grid = {"nonzeros": [2, 80], "seed": [0, 1]}
        >>> done = l0dist.sweep(l0dist.random_problem, grid, method="omp")
        >>> l0dist.plots.phase_transition(done).axes[0].lines[0].get_ydata()
        array([1., 0.])
    """
    if ("relative_error" if tolerance else _SUPPORT) not in sweep.table:
        raise InputError("a phase transition needs a reference, and for a scan a tolerance")
    table, varied = _table(sweep, x, y, by)
    good = table["relative_error"] <= tolerance if tolerance else table[_SUPPORT] == 1
    table = table.assign(recovered=good.astype(float))
    varied = [name for name in varied if name not in ("seed", by)]
    numeric = [name for name in varied if _is_numeric(table[name])]
    if x is None and y is None and len(numeric) > 1:
        x, y = sorted(numeric[:2], key=sweep.parameters.index)
    x = x or next((name for name in (*numeric, *varied) if name != y), None)
    if x is None:
        raise InputError("a phase transition needs a parameter that varies, besides the seed")
    others = [name for name in varied if name not in (x, y)]
    groups = list(_groups(table, ([by] if by else []) + (others if y else [])))
    columns = 2 if len(groups) == 4 else min(len(groups), 3)
    figure, axes = panels(math.ceil(len(groups) / columns), columns, 4.6, 3.4)
    for axis, (title, group) in zip(axes.flat, groups, strict=False):
        axis.set_title(title, fontsize=10)
        if y:
            cells = group.groupby([y, x], observed=True)["recovered"].mean().unstack()
            drawn = _draw_cells(axis, cells, vmin=0, vmax=1, cmap="magma")
            continue
        for (name, line), marker in zip(_groups(group, others), itertools.cycle(_MARKERS)):
            shares = line.groupby(x, observed=True)["recovered"].mean()
            axis.plot(list(shares.index), shares.to_numpy(), marker=marker, label=name, **_HOLLOW)
        axis.set(xlabel=plain(x), ylabel="share recovered", ylim=(-0.03, 1.03))
        _finish(axis, legend=axis is axes.flat[0])
    for axis in axes.flat[len(groups) :]:
        axis.remove()
    if y:
        figure.colorbar(drawn, ax=list(axes.flat[: len(groups)]), label="share recovered")
    return figure


def convergence(
    source: Solved | Sequence[Solved] | Mapping[str, Solved] | Sweep, metric: str | None = None
) -> Figure:
    """Plot solvers' histories against the iteration.

    Args:
        source: A result, a list or a mapping of results, or a sweep, whose six best are drawn.
        metric: A key of the history's rows. By default the residual, if the method records one,
            or else the change.

    Example:
        >>> A, b, _, _ = l0dist.random_problem()
        >>> results = {name: l0dist.solve(A, b, name, sparsity=10) for name in ("omp", "htp")}
        >>> len(l0dist.plots.convergence(results).axes[0].lines)
        2
    """
    histories = {name: history for name, history in _histories(source).items() if history}
    if not histories:
        raise InputError("there is no history to plot: no iteration was run")
    if metric:
        recorded = {name for history in histories.values() for name in history[0]}
        if metric not in recorded:
            raise unknown_name("metric", metric, recorded)
    preferred = ("residual_norm", "residual", "change", "gap")
    shown = {
        name: metric or next((key for key in preferred if key in rows[0]), next(iter(rows[0])))
        for name, rows in histories.items()
    }
    kinds = sorted(set(shown.values()))
    figure, ((axis,),) = panels(1, 1)
    for name, history in histories.items():
        values = [row.get(shown[name], math.nan) for row in history]
        label = name if len(kinds) == 1 else f"{name} ({shown[name]})"
        axis.plot(range(1, len(values) + 1), values, ".-", label=plain(label), markersize=3)
    drawn = pd.Series(np.concatenate([line.get_ydata() for line in axis.lines]))
    axis.set(xlabel="iteration", ylabel=plain(", ".join(kinds)))
    axis.set(yscale=_scale(drawn[drawn != 0], 10))
    _finish(axis)
    return figure


def _histories(source: Any) -> dict[str, list[dict[str, float]]]:
    if isinstance(source, Sweep):
        leaders, marks = (
            source.ranked().dropna(subset="score").head(6),
            {source.best_row: " ★ best"},
        )
        return {
            describe(source.setting(row)) + marks.get(row, ""): source.history(row)
            for row in leaders.index
        }
    if isinstance(source, Mapping):
        return {str(name): result.history for name, result in source.items()}
    results = source if isinstance(source, Sequence) else [source]
    return {
        f"{getattr(result, 'method', '')} {number + 1 if len(results) > 1 else ''}": result.history
        for number, result in enumerate(results)
    }


def _table(sweep: Sweep, *wanted: str | None) -> tuple[pd.DataFrame, list[str]]:
    """The table with text for mixed parameters, and those that vary, the most varied first."""
    table = sweep.table.copy()
    if table.empty or not sweep.parameters:
        raise InputError("the sweep has no points or no parameters to plot")
    for name in wanted:
        if name is not None and name not in table:
            raise unknown_name("column", name, table.columns)
    for name in sweep.parameters:
        column = table[name]
        if not _is_numeric(column) or column.isna().any():
            text = column.astype(object).map(
                lambda value: "default" if pd.isna(value) else plain(value)
            )
            order = text[column.sort_values().index] if _is_numeric(column) else text
            table[name] = pd.Categorical(text, order.unique())
    names = sorted(sweep.parameters, key=lambda name: (name == "seed", -table[name].nunique()))
    return table, [name for name in names if table[name].nunique() > 1] or names[:1]


def _groups(table: pd.DataFrame, names: list[str]) -> Iterator[tuple[str, pd.DataFrame]]:
    if not names:
        yield "", table
        return
    for values, group in table.groupby(names, sort=False, observed=True):
        yield plain(describe(dict(zip(names, values, strict=True)))), group


def _two_axes(varied: list[str], x: str | None, y: str | None) -> tuple[str, str]:
    free = iter(name for name in varied if name not in (x, y))
    x, y = x or next(free, None), y or next(free, None)
    if x is None or y is None or x == y:
        raise InputError("a heat map needs two parameters that vary")
    return x, y


def _draw_cells(axis: Any, cells: pd.DataFrame, **colours: Any) -> Any:
    for ruler, values in ((axis.xaxis, cells.columns), (axis.yaxis, cells.index)):
        step = math.ceil(len(values) / _MOST_TICKS)
        ruler.set_ticks(range(0, len(values), step), map(plain, values[::step]), fontsize=8)
        ruler.set_label_text(plain(values.name))
    return axis.imshow(cells.to_numpy(float), origin="lower", aspect="auto", **colours)


def _value_name(sweep: Sweep, value: str) -> str:
    if value != "score":
        return _NAMES.get(value, value)
    return f"{_NAMES[sweep.score]}; {'higher' if sweep.higher_is_better else 'lower'} is better"


def _is_numeric(values: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)


def _scale(values: pd.Series, span: float) -> str:
    """Logarithmic for positive values whose largest is `span` times their least."""
    values = values.dropna()
    return "log" if len(values) and 0 < span * values.min() <= values.max() else "linear"


def _finish(axis: Any, legend: bool = True) -> None:
    axis.grid(alpha=0.3)
    if legend and any(label.strip() for label in axis.get_legend_handles_labels()[1]):
        axis.legend(fontsize=8)
