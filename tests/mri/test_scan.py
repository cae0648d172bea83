import numpy as np
import pytest

from l0dist import Error, Scan

KSPACE = np.ones((3, 2, 6, 5), np.complex64)
AXES = "slice,coil,y,x"


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ((5,), (1, 1, 1, 5)),
        ((6,), (1, 1, 6, 1)),
        ((6, 5), (1, 1, 6, 5)),
        ((3, 6, 5), (3, 1, 6, 5)),
        ((3, 2, 6, 5), (3, 1, 6, 5)),
        ((1, 6, 5, 1, 1), (1, 1, 6, 5)),
    ],
)
def test_a_mask_is_given_the_scans_axes(given, kept):
    assert Scan(KSPACE, AXES, mask=np.ones(given)).mask.shape == kept


def test_the_image_keeps_the_order_of_the_axes():
    scan = Scan(KSPACE, "x, Coil,frame,ky", matrix={"y": 4})
    assert list(scan.image_sizes.items()) == [("x", 3), ("frame", 6), ("y", 4)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"axes": "coil,y,x"}, "name 3 axes"),
        ({"axes": "y,coil,y,x"}, "different words"),
        ({"axes": "a,b,coil,d"}, "no encoded axis"),
        ({"axes": "slice,coil,shot,sample"}, "need a trajectory"),
        ({"mask": np.zeros((6, 5))}, "mask is empty"),
        ({"mask": np.ones((5, 6))}, "does not fit"),
        ({"mask": np.full(5, np.nan)}, "NaN"),
        ({"maps": np.ones((6, 5))}, "1 along 'coil'"),
        ({"matrix": {"x": 9}}, "cannot have 9"),
        ({"noise_covariance": np.eye(3)}, "does not fit 2 coils"),
        ({"kspace": KSPACE.astype(str)}, "must hold numbers"),
        ({"kspace": KSPACE[:0]}, "empty"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(Error, match=cause):
        Scan(**{"kspace": KSPACE, "axes": AXES} | arguments)


def test_notes_stay_text_in_a_notebook():
    assert "&lt;b&gt;" in Scan(KSPACE, AXES, notes=["<b>"])._repr_html_()
