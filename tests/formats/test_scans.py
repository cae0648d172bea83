"""Arrays with no description: finding the k-space, its axes, and what goes with it."""

import json
import pickle
import subprocess

import h5py
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import l0dist
from l0dist.errors import InputError
from l0dist.formats.reading import files_of
from tests.formats.making import centred_fft, kspace_of, load_cfl, save_cfl, save_mat73, xml_header
from tests.helpers import needs_bart, random_array, relative_error, run_cli

KSPACE = kspace_of((24, 32))
IMAGE = centred_fft(KSPACE, (1, 2), inverse=True).astype(np.complex64)
SLICES = np.stack([kspace_of((24, 32), seed=seed) for seed in range(4)])
UNRELATED = {"te": 2.5, "title": "brain", "picture": np.abs(IMAGE[0]), "maps": IMAGE}


def save_hdf5(path, variables, **attributes):
    with h5py.File(path, "w") as file:
        file.update(variables)
        file.attrs.update(attributes)
    return path


def save_zarr(path, variables, version):
    group = zarr.open_group(path, mode="w", zarr_format=version)
    for name, value in variables.items():
        if np.ndim(value):
            group.create_array(name, data=value, chunks=tuple(-(-n // 2) for n in value.shape))


def saved(tmp_path, array):
    np.save(tmp_path / "scan.npy", array)
    return tmp_path / "scan.npy"


def by_handle(save, **options):
    def write(path, variables):
        with path.open("wb") as file:
            save(file, **variables, **options)

    return write


CONTAINERS = {
    "mat5": lambda path, variables: scipy.io.savemat(path, variables, appendmat=False),
    "mat7": lambda path, variables: scipy.io.savemat(path, variables, False, do_compression=True),
    "mat73": save_mat73,
    "npz": by_handle(np.savez),
    "compressed npz": by_handle(np.savez_compressed),
    "hdf5": save_hdf5,
    "zarr2": lambda path, variables: save_zarr(path, variables, 2),
    "zarr3": lambda path, variables: save_zarr(path, variables, 3),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_kspace_is_found_among_other_variables_whatever_the_name(tmp_path, either_way, container):
    path = tmp_path / "scan.dat"
    CONTAINERS[container](path, {"run7": KSPACE.transpose(1, 2, 0), "recon": IMAGE, **UNRELATED})
    scan = pickle.loads(pickle.dumps(l0dist.read(path)))
    assert scan.axes == (("x", "y", "coil") if "mat" in container else ("y", "x", "coil"))
    assert_array_equal(scan.kspace, KSPACE.transpose(1, 2, 0))
    assert "'run7'" in scan.notes[0]
    assert not any(note.startswith("warning") for note in scan.notes)


@pytest.mark.parametrize("container", CONTAINERS)
def test_two_candidates_are_listed(tmp_path, container):
    path = tmp_path / "scan.dat"
    CONTAINERS[container](path, {"kspace": KSPACE, "again": 2 * KSPACE})
    with pytest.raises(InputError, match=r"(?=.*again)(?=.*kspace).*--variable"):
        l0dist.read(path)
    with pytest.raises(InputError, match=r"'other' names none.*again"):
        l0dist.read(path, variable="other")
    assert_array_equal(l0dist.read(path, variable="again").kspace, 2 * KSPACE)


def test_matlab_structs_and_cells(tmp_path):
    cell = np.array([None, "text"], object)
    cell[0] = 2 * KSPACE
    scipy.io.savemat(tmp_path / "v5.mat", {"s": {"raw": {"k": KSPACE}, "tr": 5}, "c": cell})
    save_mat73(tmp_path / "v73.mat", {"s/raw/k": KSPACE, "s/tr": 5, "#refs#/a": 2 * KSPACE})
    with h5py.File(tmp_path / "v73.mat", "r+") as file:
        file.create_dataset("c", data=[[file["#refs#/a"].ref]], dtype=h5py.ref_dtype)
    for name in ("v5.mat", "v73.mat"):
        for variable, factor in (("s.raw.k", 1), ("s/raw/k", 1), ("k", 1), ("c{1}", 2)):
            scan = l0dist.read(tmp_path / name, variable=variable)
            assert_array_equal(scan.kspace, factor * KSPACE)


@pytest.mark.parametrize(
    ("array", "axes"),
    [
        (KSPACE, "coil,y,x"),
        (KSPACE[0], "y,x"),
        (KSPACE[:1], "coil,y,x"),
        (KSPACE[None], "slice,coil,y,x"),
        (KSPACE.transpose(1, 0, 2), "y,coil,x"),
        (kspace_of((32, 32), coils=32), "coil,y,x"),
        (kspace_of((32, 32), coils=32).T, "y,x,coil"),
        (kspace_of((16, 24, 32), coils=1)[0], "z,y,x"),
        (kspace_of((8, 24, 32), coils=8), "coil,z,y,x"),
        (KSPACE * np.reshape([1, 30, 1, 1], (4, 1, 1)), "coil,y,x"),
        (KSPACE * np.reshape([1, 1, 30, 1], (4, 1, 1)), "coil,y,x"),
        (KSPACE * (np.arange(32) % 2 == 0) * 1e-25, "coil,y,x"),
        (random_array((4, 24, 32), complex), "coil,y,x"),
        (SLICES, "slice,coil,y,x"),
        (SLICES.transpose(1, 0, 2, 3), "coil,slice,y,x"),
        (SLICES.T, "y,x,coil,slice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_obvious_axes_are_inferred(tmp_path, either_way, array, axes):
    scan = l0dist.read(saved(tmp_path, array))
    assert ",".join(scan.axes) == axes
    assert axes in scan.notes[0]


@pytest.mark.parametrize(
    "array", [random_array((16, 16, 16), complex), random_array((3, 4, 24, 32), complex)]
)
def test_doubtful_axes_are_asked_for(tmp_path, array):
    with pytest.raises(InputError, match=r"--axes, perhaps .*coil.* or "):
        l0dist.read(saved(tmp_path, array))


def test_axes_of_size_one_may_be_left_out_or_added(tmp_path):
    path = save_cfl(tmp_path / "k", KSPACE.transpose(1, 2, 0)[None])
    assert l0dist.read(path, axes="y,x,coil").shape == (24, 32, 4)
    assert l0dist.read(path, axes="z,y,x,coil,echo").shape == (1, 24, 32, 4, 1)
    with pytest.raises(InputError, match="name 2 axes"):
        l0dist.read(path, axes="y,x")


def test_real_and_imaginary_parts_on_a_last_axis(tmp_path, either_way):
    scan = l0dist.read(saved(tmp_path, np.stack([KSPACE.real, KSPACE.imag], -1)))
    assert_array_equal(scan.kspace, KSPACE)


def test_a_real_image_is_not_taken_for_kspace(tmp_path):
    with pytest.raises(InputError, match=r"no complex k-space, but \(24 × 32 float32\)"):
        l0dist.read(saved(tmp_path, np.abs(IMAGE[0])))


def test_a_file_can_name_its_axes(tmp_path):
    array = random_array((4, 4, 8, 8), np.complex64)
    zarr.create_array(tmp_path / "a", data=array, dimension_names=["coil", "slice", "ky", "kx"])
    with h5py.File(save_hdf5(tmp_path / "b", {"k": array}), "r+") as file:
        file["k"].attrs["axes"] = "coil,slice,y,x"
    for name in "ab":
        assert l0dist.read(tmp_path / name).axes == ("coil", "slice", "y", "x")


def test_absent_zarr_chunks_are_pointed_out(tmp_path):
    zarr.create_array(tmp_path / "k", data=KSPACE, chunks=(1, 24, 32), zarr_format=2)
    (tmp_path / "k" / "1.0.0").unlink()
    assert "missing 1 of its 4 chunks" in l0dist.read(tmp_path / "k").notes[0]


def test_mask_maps_and_calibration_beside_the_kspace(tmp_path):
    mask, path = np.abs(KSPACE[0]) > 0.05, tmp_path / "all.mat"
    calibration = KSPACE[:, 6:18, 10:22]
    scipy.io.savemat(path, {"ksp": KSPACE, "mask": mask, "smaps": IMAGE, "calib": calibration})
    plain, both = l0dist.read(path), l0dist.read(path, mask=path, maps=path)
    assert plain.mask is None
    assert any("--mask" in note for note in plain.notes)
    assert not any("--mask" in note for note in both.notes)
    assert_array_equal(both.mask[0], mask)
    assert_array_equal(both.maps, IMAGE)
    assert_array_equal(both.reference, calibration)


def test_maps_in_another_layout(tmp_path):
    path, last = saved(tmp_path, KSPACE), IMAGE.transpose(1, 2, 0)
    assert_array_equal(l0dist.read(path, maps=last).maps, IMAGE)
    assert_array_equal(l0dist.read(path, maps=save_cfl(tmp_path / "m", last[None])).maps, IMAGE)
    assert_array_equal(l0dist.read(path, maps=np.stack([IMAGE, 0 * IMAGE])).maps[..., 0], IMAGE)
    with pytest.raises(InputError, match=r"m\.cfl: coil maps .* do not match"):
        l0dist.read(path, maps=save_cfl(tmp_path / "m", last[None, :20]))


def test_bart_axes_go_back_where_they_were(tmp_path, either_way):
    shape = (8, 6, 1, 2, 1, 3, 1, 1, 1, 1, 2, 1, 1, 4, 1, 1)
    data = random_array(shape, np.complex64)
    save_cfl(tmp_path / "k.1.cfl", data)
    maps = random_array((8, 6, 1, 2, 2, *[1] * 8, 4), np.complex64)
    mask = save_cfl(tmp_path / "mask", np.arange(6)[None] % 2)
    for name in ("k.1", "k.1.cfl", "k.1.hdr"):
        scan = l0dist.read(tmp_path / name, maps=save_cfl(tmp_path / "maps", maps), mask=mask)
        assert files_of(tmp_path / name) == [tmp_path / "k.1.cfl", tmp_path / "k.1.hdr"]
    long = {axis: size for axis, size in scan.sizes.items() if size > 1}
    assert long == {"x": 8, "y": 6, "coil": 2, "echo": 3, "time": 2, "slice": 4}
    assert_array_equal(np.asarray(scan.maps)[..., 1], maps[:, :, :, :, 1:])
    assert_array_equal(scan.mask.ravel(), np.arange(6) % 2)
    image = np.asarray(scan.kspace)[:, :, :, 0]
    l0dist.write(tmp_path / "out.cfl", image, list(scan.image_sizes), scan_axes=scan.axes)
    assert_array_equal(load_cfl(tmp_path / "out.cfl"), data[:, :, :, :1, ..., 0, 0])


def bart(folder, *commands):
    for command in commands:
        subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True)


@needs_bart
def test_files_that_bart_wrote_and_reads(tmp_path):
    bart(tmp_path, "phantom -x 32 -s 4 -k k", "ecalib -m2 -r 16 k maps", "pattern k mask")
    scan = l0dist.read(tmp_path / "k", maps=tmp_path / "maps", mask=tmp_path / "mask.cfl")
    assert (scan.shape, scan.maps.shape, scan.notes) == ((32, 32, 1, 4), (32, 32, 1, 4, 2), ())
    l0dist.write(tmp_path / "ours", l0dist.reconstruct(l0dist.read(tmp_path / "k"), "zero-filled"))
    bart(tmp_path, "fft -u -i 3 k coils", "rss 8 coils rss", "nrmse -t 1e-5 rss ours")


@needs_bart
def test_a_bart_trajectory(tmp_path):
    bart(tmp_path, "traj -r -x 32 -y 11 t", "phantom -k -s 2 -t t k")
    scan = l0dist.read(tmp_path / "k", trajectory=tmp_path / "t")
    assert scan.sizes == {"sample": 32, "shot": 11, "coil": 2}
    assert scan.matrix == {"x": 32, "y": 32}
    points = load_cfl(tmp_path / "t").real.squeeze()
    assert_array_equal(scan.trajectory[:, :, 0], np.moveaxis(points[:2], 0, -1))
    with pytest.raises(InputError, match=r"not k-space on a grid.*--trajectory"):
        l0dist.read(tmp_path / "k")
    with pytest.raises(InputError, match="does not fit"):
        l0dist.read(tmp_path / "k", trajectory=points[:, :20])
    l0dist.write(tmp_path / "out.cfl", np.ones((32, 32)), "x,y", scan_axes=scan.axes)
    assert load_cfl(tmp_path / "out.cfl").shape == (32, 32, 1, 1)


@pytest.mark.parametrize("unit", [1, 2 * np.pi])
def test_the_grid_of_a_normalised_trajectory_comes_from_its_sampling(tmp_path, unit):
    points = np.arange(-32, 32) / 64 * np.exp(1j * np.pi * np.arange(20)[:, None] / 20)
    data = np.exp(-200 * np.abs(points) ** 2) * np.array([1, 1j, 2])[:, None, None]
    np.savez(tmp_path / "scan.npz", data=data, traj=unit * points, dcf=np.abs(points))
    scan = l0dist.read(tmp_path / "scan.npz")
    assert (scan.axes, scan.matrix) == (("coil", "shot", "sample"), {"x": 64, "y": 64})
    assert_allclose(scan.trajectory[0] @ [1, 1j], 64 * points, atol=1e-4)
    assert_allclose(scan.density[0], np.abs(points), atol=1e-6)


def test_the_grid_of_a_spiral_comes_from_the_spacing_of_its_turns(tmp_path):
    # Eight arms of five turns each make 40 rings, so 80 points span the diameter.
    progress = np.sqrt(np.linspace(0, 1, 400))[:, None]
    points = 0.5 * progress * np.exp(2j * np.pi * (5 * progress + np.arange(8) / 8))
    scipy.io.savemat(
        tmp_path / "a.mat", {"data": np.exp(-900 * abs(points) ** 2) + 0j, "k": points}
    )
    assert l0dist.read(tmp_path / "a.mat").matrix == {"x": 80, "y": 80}


@pytest.mark.parametrize("coils", [4, None])
@pytest.mark.parametrize("sampling", ["full", "mask", "zeros"])
def test_fastmri(tmp_path, either_way, coils, sampling):
    kspace = np.stack([kspace_of((48, 28), seed=seed) for seed in range(3)])
    kspace = kspace if coils else kspace[:, 0]
    columns = (np.arange(28) % 2 == 0) | (sampling == "full")
    header = xml_header((48, 28, 1), (20, 20, 1), limits=(23, 12))
    variables = {"kspace": kspace * columns, "ismrmrd_header": header}
    variables |= {"mask": 1.0 * columns} if sampling == "mask" else {}
    variables |= {"reconstruction_rss": np.ones((3, 24, 24))} if sampling == "full" else {}
    scan = l0dist.read(save_hdf5(tmp_path / "file1.h5", variables, patient_id="Zebulon"))
    size = 24 if sampling == "full" else 20
    assert (scan.coils, scan.image_sizes) == (coils or 1, {"slice": 3, "x": size, "y": size})
    columns[:2] = columns[26:] = False
    assert_array_equal(scan.mask.ravel(), columns)
    assert scan.voxel_size == {"x": 2, "y": 2, "slice": 2}
    assert "Zebulon" not in repr(scan.summary())
    coil_images = centred_fft(kspace * columns, (-2, -1), inverse=True).reshape(3, -1, 48, 28)
    crop = np.s_[:, 24 - size // 2 : 24 + size // 2, 14 - size // 2 : 14 + size // 2]
    image = l0dist.reconstruct(scan, "zero-filled").image
    assert relative_error(np.abs(image), np.linalg.norm(coil_images, axis=1)[crop]) < 1e-5


def test_info_and_import(tmp_path):
    path, store = saved(tmp_path, KSPACE * (np.arange(32) % 2 == 0)), tmp_path / "scan.zarr"
    imported = run_cli("import", path, store)
    assert imported.returncode == 0
    assert "coil,y,x" in imported.stderr
    assert run_cli("import", path, store).returncode == 2
    facts = json.loads(run_cli("info", store, "--json").stdout)
    assert (facts["shape"], facts["sampled"]) == ([4, 24, 32], 0.5)
    other = run_cli("info", saved(tmp_path, np.eye(3)))
    assert (other.returncode, "3 × 3 float64" in other.stdout) == (0, True)


SAMPLES = {
    "chiew-brain16/raw_data.mat": {"x": 96, "y": 96, "z": 1, "coil": 16},
    "espirit-brain8/und2x2.cfl": {"x": 1, "y": 230, "z": 180, "coil": 8},
    "espirit-smallfov/smallfov.cfl": {"x": 1, "y": 320, "z": 168, "coil": 8},
    "larson-t1sag/se_t1_sag_data.mat": {"x": 256, "y": 256},
    "lustig-spiral/spiral.mat": {"sample": 1182, "shot": 60, "coil": 8},
    "mrireco-sim/acqDataBrainSim100.h5": {"coil": 1, "y": 256, "x": 256},
    "sigpy-brain8/cartesian_ksp.npy": {"coil": 8, "y": 230, "x": 180},
    "sirf-grappa2/grappa2_1rep.h5": {"coil": 4, "y": 256, "x": 256},
    "low-field-slices/0.055T_3DGRE_Coronal_2D kspace.mat": {"x": 128, "y": 196, "slice": 10},
    "separate-reference/kdata.mat": {"x": 64, "y": 64, "coil": 16},
    "utah-radial/test_multi_nufft_data_2D.mat": {"sample": 288, "shot": 30},
    "utah-radial/test_multi_nufft_data_4D.mat": {"sample": 288, "shot": 30, "frame": 7, "coil": 3},
    "kellman-echoes/PKdata9.mat": "images, not k-space",
    "octopus-spiral/rawdata_spiral.mat": "--trajectory",
    "ong-dce/dce_mri.mat": "images, not k-space",
    "ismrmrd-image/image.h5": "ISMRMRD images.*512 × 512",
    "lasso-known/lasso_tiny.jld2": r"A \(5 × 10",
    "niivue/chris_t1.nii.gz": "NIfTI image.*188 × 256 × 190",
}


@pytest.mark.parametrize(("name", "expected"), SAMPLES.items())
def test_public_samples(sample_data, name, expected):
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            l0dist.read(sample_data / name)
        return
    scan = l0dist.read(sample_data / name)
    assert list(scan.sizes.items()) == list(expected.items())
    assert not any(note.startswith("warning") for note in scan.notes)
