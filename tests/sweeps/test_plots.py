import io

import numpy as np
import pytest
from PIL import Image

import l0dist
from l0dist import plots
from l0dist.errors import InputError
from l0dist.sweeps.generators import random_problem


@pytest.fixture(scope="module")
def tuned(simulated):
    grid = {"weight": [0.001, 0.02, 0.3], "variant": ["smooth", "hard", r"$\oops$"]}
    return l0dist.sweep(simulated[0], grid, reference=simulated[1], max_iterations=6, workers=0)


@pytest.fixture(scope="module")
def transition():
    grid = {"rows": [10, 30], "nonzeros": [1, 5, 10], "seed": range(3), "method": ["omp", "htp"]}
    return l0dist.sweep(random_problem, grid, columns=40, workers=0)


def rendered(figure):
    """The first axes, once the picture has been drawn as a notebook would."""
    assert np.asarray(Image.open(io.BytesIO(figure._repr_png_()))).std() > 0
    return figure.axes[0]


def test_the_score_curve_has_a_line_for_each_other_setting_and_marks_the_best(tuned):
    axis = rendered(plots.score_curve(tuned, "weight"))
    lines = {line.get_label(): line for line in axis.lines}
    hard = tuned.table[tuned.table["variant"] == "hard"]
    np.testing.assert_allclose(lines["variant=hard"].get_xydata(), hard[["weight", "score"]])
    assert lines["best"].get_ydata() == [tuned.best.score]
    assert axis.get_xscale() == "log"
    assert "higher is better" in axis.get_ylabel()


def test_the_heat_map_holds_the_scores_and_leaves_failures_blank(tuned):
    cells = rendered(plots.heat_map(tuned, "weight", "variant")).images[0].get_array()
    assert cells.mask.sum() == 3
    np.testing.assert_allclose(np.sort(cells.compressed()), np.sort(tuned.table["score"].dropna()))


def test_the_gallery_shows_errors_against_the_reference(tuned, simulated):
    figure = plots.gallery(tuned, rows=[3, 6])
    np.testing.assert_allclose(rendered(figure).images[0].get_array(), abs(tuned.images[3]))
    expected = 5 * abs(abs(tuned.images[6]) - simulated[1])
    np.testing.assert_allclose(figure.axes[3].images[0].get_array(), expected, atol=1e-6)
    assert len(plots.gallery(tuned).axes) == 12


def test_convergence_of_results_and_of_a_sweep(tuned, problem):
    result = l0dist.solve(*problem[:2], "omp", sparsity=8)
    line = rendered(plots.convergence(result)).lines[0]
    assert list(line.get_ydata()) == [row["residual_norm"] for row in result.history]
    assert len(rendered(plots.convergence(tuned)).lines) == 6


def test_phase_transitions_as_maps_and_as_curves(transition):
    omp = transition.table[transition.table["method"] == "omp"]
    shares = (omp["support_recovery"] == 1).groupby([omp["nonzeros"], omp["rows"]]).mean().unstack()
    assert shares.to_numpy().min() < shares.to_numpy().max()
    axis = rendered(plots.phase_transition(transition))
    assert axis.get_title() == "method=omp"
    np.testing.assert_allclose(axis.images[0].get_array(), shares)
    axis = rendered(plots.phase_transition(transition, "nonzeros", by="rows"))
    np.testing.assert_allclose(axis.lines[0].get_ydata(), shares[10])


def test_what_cannot_be_drawn_is_refused(tuned):
    with pytest.raises(InputError, match="did you mean 'weight'"):
        plots.score_curve(tuned, "wieght")
    with pytest.raises(InputError, match="tolerance"):
        plots.phase_transition(tuned)
