"""No real scan comes out worse than it did in a release."""

import pytest

import l0dist
from benchmarks.cases import folded_case, standard_cases
from l0dist.mri.metrics import psnr

#: PSNR in dB with no options, in release 0.1.0.
RELEASED = {
    "brain8 4x": 36.80,
    "brain8 8x": 33.91,
    "brain8 3x lines": 34.70,
    "brain16 4x": 44.52,
    "brain16 8x": 39.29,
    "brain16 3x lines": 40.23,
    "head1 3x": 31.59,
    "head1 5x": 29.59,
    "head1 noisy 3x": 27.65,
    "brain8 folded, regular 2x": 39.74,
}
#: For another processor's rounding.
SLACK = 0.1


@pytest.fixture(scope="module")
def cases(sample_data):
    return {case.name: case for case in (*standard_cases(), folded_case())}


@pytest.mark.parametrize("name", RELEASED)
def test_a_real_scan_keeps_its_floor(cases, name):
    case = cases[name]
    image = l0dist.reconstruct(l0dist.Scan(case.kspace * case.mask)).image
    assert psnr(image, case.reference) > RELEASED[name] - SLACK
