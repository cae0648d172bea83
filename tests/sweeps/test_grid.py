import numpy as np
import pytest
from scipy import stats

from l0dist.cli.sweep import parse_grid
from l0dist.errors import InputError
from l0dist.sweeps.grid import check_names, expand, key_of


def test_a_grid_is_every_combination_and_a_list_joins_grids():
    grids = [{"a": np.array([1, 2]), "b": ("x", "y"), "c": "text"}, {"a": 7}]
    points = expand(grids)
    assert [tuple(point.values()) for point in points] == [
        (1, "x", "text"),
        (1, "y", "text"),
        (2, "x", "text"),
        (2, "y", "text"),
        (7,),
    ]
    assert type(points[0]["a"]) is int


def test_draws_follow_their_distributions_and_more_draws_extend_fewer():
    grid = {"a": {"log_uniform": [1e-4, 1]}, "b": stats.randint(5, 8), "c": ["x", "y"]}
    points = expand(grid, draws=400)
    assert stats.kstest([np.log10(p["a"]) for p in points], stats.uniform(-4, 4).cdf).pvalue > 0.01
    assert {p["b"] for p in points} == {5, 6, 7}
    assert {p["c"] for p in points} == {"x", "y"}
    assert expand(grid, draws=5) == points[:5]
    assert expand(grid, draws=5, draw_seed=1) != points[:5]


@pytest.mark.parametrize(
    ("grid", "draws", "cause"),
    [
        ({"a": []}, None, "no values"),
        ([], None, "a grid is"),
        ("weight", None, "a grid is"),
        ({"a": {"uniform": [0, 1]}}, None, "how many draws"),
        ({"a": {"log_uniform": [0, 1]}}, 3, "above 0"),
        ({"a": [1]}, 0, "draws"),
        (dict.fromkeys("abcd", range(1000)), None, "at most"),
    ],
)
def test_bad_grids_are_refused(grid, draws, cause):
    with pytest.raises(InputError, match=cause):
        expand(grid, draws)


def test_a_name_that_no_method_knows_is_refused():
    check_names([{"wavelet": "haar", "rate": 2, "alpha": 1}], for_scan=True)
    with pytest.raises(InputError, match="did you mean 'weight'"):
        check_names([{"wieght": 1}], for_scan=True)


def test_equal_settings_have_one_key():
    assert key_of({"a": 4, "b": "x"}) == key_of({"b": "x", "a": 4.0})
    assert len({key_of({"a": value}) for value in (1, 1.5, "1", True, None, np.ones(2))}) == 6


def test_the_command_line_has_lists_ranges_and_distributions():
    assert parse_grid(["a=1,x,null", "max-b=10:30:3", "c=log:0.01:1:3", "d=log:1:2"]) == {
        "a": [1, "x", None],
        "max_b": [10, 20, 30],
        "c": [0.01, 0.1, 1],
        "d": {"log_uniform": [1, 2]},
    }
    for bad in (["a"], ["a=1", "a=2"], ["a=log:0:1:3"], ["a=1:x"]):
        with pytest.raises(InputError):
            parse_grid(bad)
