import itertools
import pickle
import shutil
import subprocess

import numpy as np
import pytest
import twixtools
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import l0dist
from l0dist.errors import InputError
from l0dist.formats import lazy
from tests.formats.making import (
    PATIENT,
    kspace_of,
    load_cfl,
    place_of_peak,
    point_kspace,
    warnings_of,
)
from tests.formats.making_vendors import block, blocks_of, protocol, save_twix
from tests.helpers import random_array

KSPACE = kspace_of((24, 32))
JUNK = 1000 * random_array((4, 32), np.complex64)
PROTOCOL = protocol()
needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")


@pytest.fixture(params=["VB", "VE"])
def read(request, tmp_path):
    names = (tmp_path / f"{number}.dat" for number in itertools.count())

    def written(blocks, text=PROTOCOL, **options):
        path = save_twix(next(names), (text, blocks), vb=request.param == "VB")
        return pickle.loads(pickle.dumps(l0dist.read(path, **options)))

    return written


def twixread(path, folder, *options):
    command = ["bart", "twixread", *map(str, options), path, folder / "bart"]
    subprocess.run(command, check=True, capture_output=True)
    return load_cfl(folder / "bart").squeeze().T


@needs_bart
def test_a_real_scan_is_what_bart_reads(sample_data, tmp_path, either_way):
    path = sample_data / "siemens-twix/gre.dat"
    scan = l0dist.read(path)
    assert_array_equal(scan.kspace, twixread(path, tmp_path, "-A"))
    assert (scan.image_sizes, scan.notes) == ({"y": 160, "x": 160}, ())


@needs_bart
@pytest.mark.parametrize("vb", [True, False])
def test_made_files_are_what_bart_reads(tmp_path, vb):
    blocks = blocks_of(KSPACE) + blocks_of(2 * KSPACE, Sli=1)
    path = save_twix(tmp_path / "meas.dat", (PROTOCOL, blocks), vb=vb)
    expected = twixread(path, tmp_path, "-x", 32, "-y", 24, "-c", 4, "-s", 2)
    assert_array_equal(l0dist.read(path).kspace, expected)


@pytest.mark.parametrize("name", ["gre", "epi"])
def test_real_scans_have_twixtools_samples_and_geometry(sample_data, name):
    path = sample_data / f"siemens-twix/{name}.dat"
    scan, [theirs] = l0dist.read(path), twixtools.read_twix(str(path), parse_pmu=False)
    assert_array_equal(scan.kspace, twixtools.map_twix(theirs)["image"][:].squeeze().swapaxes(0, 1))
    [geometry] = theirs["geometry"]
    phase, read, normal = geometry.prs_to_pcs().T
    assert_allclose(scan.geometry.directions[0], [read, phase, normal], atol=1e-6)
    assert_allclose(scan.geometry.centres[0], geometry.offset, atol=1e-4)
    assert_allclose([scan.voxel_size[axis] for axis in ("x", "y", "slice")], geometry.voxelsize)
    assert ["EPI" in note for note in warnings_of(scan)] == [True] * (name == "epi")


def test_the_air_in_a_real_phantom_is_at_the_front(sample_data):
    scan = l0dist.read(sample_data / "siemens-twix/gre.dat")
    image = np.abs(l0dist.reconstruct(scan, "zero-filled").image)
    widths = (image > 0.4 * np.quantile(image, 0.9)).sum(axis=1)
    filled = np.flatnonzero(widths > 30)
    # The water's surface is flat, and the round bottom narrows to a point.
    rising = np.sign(widths[filled[-3]] - widths[filled[2]])
    assert rising * scan.geometry.directions[0, 1, 1] < -0.9


def test_unlabelled_pulseq_readouts_are_refused(sample_data):
    with pytest.raises(InputError, match=r"Pulseq.*768 readouts.*\.seq"):
        l0dist.read(sample_data / "pulseq-twix/02_GRE_3echoes.dat")


def test_labelled_pulseq_readouts_ignore_the_protocol(read):
    text = protocol(base=64, lines=64, tSequenceFileName=r'"%CustomerSeq%\pulseq"')
    scan = read(blocks_of(KSPACE, CenterLin=0) + blocks_of(-KSPACE, Eco=1, CenterLin=0), text)
    assert_array_equal(scan.kspace, [KSPACE, -KSPACE])
    assert (scan.geometry, scan.voxel_size, scan.matrix) == (None, {}, {})
    assert "Pulseq" in warnings_of(scan)[0]


def test_other_blocks_never_reach_kspace(read):
    flags = ("SYNCDATA", "PHASCOR", "RTFEEDBACK", "PHASESTABSCAN", "SLICE_ACCEL_REFSCAN")
    others = [block(JUNK, flag, Lin=12) for flag in flags]
    scan = read([*others, *blocks_of(KSPACE), *others])
    assert_array_equal(scan.kspace, KSPACE)
    assert scan.image_sizes == {"y": 24, "x": 16}
    assert (scan.voxel_size, warnings_of(scan)) == ({"y": 10, "x": 10, "slice": 4}, [])


@pytest.mark.parametrize(
    ("counter", "axis"),
    [
        *(("Sli", "slice"), ("Eco", "contrast"), ("Phs", "phase"), ("Rep", "repetition")),
        *(("Set", "set"), ("Ida", "user0"), ("Ide", "user4"), ("Ave", None), ("Seg", None)),
    ],
)
def test_counters(read, counter, axis):
    scan = read(blocks_of(KSPACE) + blocks_of(3 * KSPACE, **{counter: 1}))
    assert scan.batch_axes == ((axis,) if axis else ())
    assert_allclose(scan.kspace, [KSPACE, 3 * KSPACE] if axis else 2 * KSPACE, rtol=1e-6)


def test_partial_fourier_with_a_reversed_asymmetric_echo(read, either_way):
    part = KSPACE[:, 6:, 10:]
    forward = blocks_of(part, CenterLin=6, CenterCol=6)
    backward = blocks_of(part[..., ::-1], "REFLECT", CenterLin=6, CenterCol=16, Eco=1)
    scan = read(forward + backward)
    mask = (np.arange(24) >= 6)[:, None] & (np.arange(32) >= 10)
    assert_array_equal(scan.mask[0, 0], mask)
    assert_array_equal(scan.kspace, [KSPACE * mask] * 2)
    assert not warnings_of(scan)


def test_embedded_and_separate_calibration_lines(read):
    data = blocks_of(KSPACE, rows=range(0, 24, 2))
    extra = blocks_of(KSPACE, "PATREFSCAN", rows=[9, 11, 13, 15])
    embedded = read(data + extra, protocol(sPat__ucRefScanMode="0x2"))
    assert embedded.reference is None
    assert_array_equal(embedded.kspace[:, 8:17], KSPACE[:, 8:17])
    reference = 3 * KSPACE[:, 4:20, 8:24]
    separate = read(blocks_of(reference, "PATREFSCAN") + data, protocol(sPat__ucRefScanMode=4))
    assert_array_equal(separate.reference, reference)
    assert not separate.kspace[:, 1::2].any()


def test_a_sequence_s_own_noise_scan(read):
    noise = random_array((4, 256), np.complex64)
    scan = read([block(noise, "NOISEADJSCAN"), *blocks_of(KSPACE)])
    expected = noise @ noise.conj().T / 256 * (30 / 10) / 0.793
    assert_allclose(scan.noise_covariance, expected, atol=1e-5)


def test_several_measurements(tmp_path):
    noise = random_array((4, 256), np.complex64)
    adjustment = [block(9 * noise[:2], "NOISEADJSCAN"), block(noise, "NOISEADJSCAN")]
    path = save_twix(
        tmp_path / "meas.dat",
        (protocol(**{"sRXSPEC.alDwellTime[0]": 5000}), adjustment + blocks_of(5 * KSPACE)),
        (PROTOCOL, [block(7 * noise, "NOISEADJSCAN", first_channel=8)]),
        (PROTOCOL, blocks_of(KSPACE)),
    )
    assert len(twixtools.read_twix(str(path), parse_pmu=False, parse_geometry=False)) == 3
    scan = l0dist.read(path)
    assert_array_equal(scan.kspace, KSPACE)
    assert_allclose(scan.noise_covariance, noise @ noise.conj().T / 256 / 2 / 0.793, atol=1e-5)
    assert_array_equal(l0dist.read(path, variable="1").kspace, 5 * KSPACE)
    with pytest.raises(InputError, match="from 1 to 3"):
        l0dist.read(path, variable="4")


@pytest.mark.parametrize("stated", [{"phaseOversampling": 0.5}, {"iPEFTLength": 24}])
@pytest.mark.filterwarnings("ignore:the data does not look")  # A point's k-space is flat.
def test_a_point_of_an_oblique_oversampled_slab_is_in_its_place(read, stated):
    rotation = Rotation.from_euler("xyz", [20, -35, 50], degrees=True)
    phase, along, normal = rotation.as_matrix().T
    centre = np.array([10, -20, 35])
    kspace = point_kspace((4, -20, 30), (6, 18, 32), (24, 240, 320), sign=1)
    fields = {"position": centre, "rotation": np.roll(rotation.as_quat(), 1), "CenterPar": 3}
    blocks = [one for z in range(6) for one in blocks_of(kspace[:, z], Par=z, **fields)]
    sizes = {"ucDimension": 4, "lPartitions": 6, "lImagesPerSlab": 4}
    sizes["dSliceOversamplingForDialog"] = 0.5
    more = {f"sKSpace__{name}": value for name, value in sizes.items()}
    scan = read(blocks, protocol(16, 18, 160, 160, 16, stated | {"NImageLins": 16}, **more))
    assert scan.image_sizes == {"z": 4, "y": 16, "x": 16}
    found = place_of_peak(scan, l0dist.reconstruct(scan, "zero-filled").image)
    assert_allclose(found, centre + 30 * along - 20 * phase + 4 * normal, atol=1e-3)


def test_what_is_not_modelled(read):
    multiband = read(blocks_of(KSPACE), protocol(sSliceAcceleration__lMultiBandFactor=2))
    assert "multiband" in warnings_of(multiband)[0]
    for code in (2, 4, 8):
        with pytest.raises(InputError, match="--trajectory"):
            read(blocks_of(KSPACE), protocol(sKSpace__ucTrajectory=code))


def test_a_radial_scan_with_its_trajectory(read):
    angles = np.pi * np.arange(24) / 24
    points = (np.arange(32) - 16)[:, None] / 2 * np.c_[np.cos(angles), np.sin(angles)][:, None]
    data = np.exp(2j * np.pi * points @ [30, -20] / 160)[np.newaxis]
    text = protocol(16, 16, 160, 160, sKSpace__ucTrajectory=2)
    scan = read(blocks_of(data, position=(5, 6, 7)), text, trajectory=points)
    found = place_of_peak(scan, l0dist.reconstruct(scan, "zero-filled").image)
    assert_allclose(found, [5 - 30, 6 - 20, 7], atol=1e-3)  # Read runs to the right, phase back.
    assert read(blocks_of(data), text, trajectory="radial").geometry is None


def test_a_large_file_stays_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(lazy, "EAGER_BYTES", 0)
    blocks = [one for n in range(8) for one in blocks_of(n * KSPACE, Sli=n)]
    path = save_twix(tmp_path / "meas.dat", (PROTOCOL, blocks))
    pickled = pickle.dumps(l0dist.read(path).kspace)
    assert len(pickled) < path.stat().st_size / 20
    assert PATIENT.encode() not in pickled
    assert_array_equal(pickle.loads(pickled)[3, 1:, 5:9], 3 * KSPACE[1:, 5:9])
    path.write_bytes(path.read_bytes()[:20000])
    with pytest.raises(InputError, match=r"meas\.dat: the file changed"):
        pickle.loads(pickled)[7]


@pytest.mark.parametrize("vb", [True, False])
def test_every_truncation_is_refused(tmp_path, vb):
    path = save_twix(tmp_path / "meas.dat", (PROTOCOL, blocks_of(KSPACE)), vb=vb)
    whole, length = path.read_bytes(), len(block(JUNK)(vb))
    start = len(PROTOCOL) + (0 if vb else 10240)
    for size in [*range(40, start + 23 * length, 997), start, start + 9 * length]:
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match=r"meas\.dat: .*truncated"):
            l0dist.read(path)
