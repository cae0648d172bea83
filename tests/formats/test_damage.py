"""Truncated, absurd and misleading files get one line that names the file."""

import json
import os
import resource
import struct

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import zarr

import l0dist
from l0dist.errors import InputError
from l0dist.formats.reading import read_array
from tests.formats.making import kspace_of, lines_of, save_cfl, save_ismrmrd, save_mat73, xml_header
from tests.helpers import run_cli

KSPACE = kspace_of((8, 10), coils=2)
STRUCT = {"s": {"k": KSPACE, "name": "abc", "cell": np.array([1.0, "x"], object)}}
WRITERS = {
    "a.hdr": lambda path: save_cfl(path, KSPACE),
    "a.npy": lambda path: np.save(path, KSPACE),
    "a.npz": lambda path: np.savez_compressed(path, k=KSPACE),
    "a.mat": lambda path: scipy.io.savemat(path, STRUCT | {"e": scipy.sparse.eye(3).tocsc()}),
    "packed.mat": lambda path: scipy.io.savemat(path, STRUCT, do_compression=True),
    "a.nii": lambda path: nibabel.save(nibabel.Nifti1Image(KSPACE.real, np.eye(4)), path),
    "a.mtx": lambda path: scipy.io.mmwrite(path, scipy.sparse.coo_array(KSPACE[0, :2, :3])),
    "a.csv": lambda path: path.write_text('title\n,a,b\n0,"1,5",2e3\n1,-3,4+2i\n'),
    "v73.mat": lambda path: save_mat73(path, {"k": KSPACE}),
    "a.h5": lambda path: save_ismrmrd(path, lines_of(KSPACE), xml_header((10, 8, 1))),
}


def refused(path, cause=None, read=l0dist.read):
    with pytest.raises(InputError, match=cause) as error:
        read(path)
    assert path.stem in str(error.value)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"a.csv"}))
def test_truncated_and_empty_files(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    content = path.read_bytes()
    for length in (0, 3, len(content) // 4, len(content) // 2, len(content) * 2 // 3):
        path.write_bytes(content[:length])
        refused(path, read=read_array if name in ("a.nii", "a.mtx") else l0dist.read)


def mutations(content, count, seed):
    generator = np.random.default_rng(seed)
    pieces = [b"\xff\xff\xff\x7f", b"\x00", b"\x0e", b"-", b"9" * 12, b"\n", b",", b'"', b" "]
    for _ in range(count):
        changed = bytearray(content)
        for at in generator.integers(len(content), size=generator.integers(1, 4)):
            piece = (
                pieces[generator.integers(9)] if generator.random() < 0.5 else generator.bytes(1)
            )
            changed[at : at + len(piece)] = piece
        yield bytes(changed)


@pytest.mark.parametrize("name", sorted(set(WRITERS) - {"v73.mat", "a.h5"}))
def test_fuzzed_files_are_read_or_refused(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    refusals = 0
    for content in mutations(path.read_bytes(), 100, seed=0):
        path.write_bytes(content)
        try:
            l0dist.read(path)
        except InputError as error:
            refusals += 1
            assert str(error).startswith(str(path))  # noqa: PT017
            assert str(error).isprintable()  # noqa: PT017
    assert refusals


def test_fuzzed_ismrmrd_counters_and_sizes(tmp_path):
    path = tmp_path / "a.h5"
    WRITERS["a.h5"](path)
    with h5py.File(path) as file:
        original = file["dataset/data"][...]
    generator = np.random.default_rng(0)
    names = [name for name in original["head"].dtype.names if original["head"][name].ndim == 1]
    for _ in range(100):
        records = original.copy()
        for name in generator.choice(names, 3):
            field = records["head"][name]
            field = field[generator.choice(field.dtype.names)] if name == "idx" else field
            values = [0, 1, 9, 2**19, 2**21, 65535]
            field[generator.integers(8) :] = np.array(generator.choice(values)).astype(field.dtype)
        with h5py.File(path, "r+") as file:
            file["dataset/data"][...] = records
        try:
            assert np.isfinite(l0dist.read(path).kspace).all()
        except InputError as error:
            assert "damaged" not in str(error)  # noqa: PT017 - that is an exception not foreseen


@pytest.mark.parametrize(
    ("offset", "value"), [(176, 14), (176, 200), (144, 0x806), (160, 2**31 - 1)]
)
def test_matlab_tags_that_would_crash_scipy(tmp_path, offset, value):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"a": np.eye(3), "b": np.eye(3)})
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, offset, value)
    path.write_bytes(content)
    refused(path, "malformed|impossible size")


@pytest.mark.parametrize(
    ("sizes", "cause"),
    [
        ("2 8 11", "does not match its header"),
        ("2 8 9", "does not match its header"),
        ("99999 99999 99999", "does not match its header"),
        ("2 -8 10", "where sizes should be"),
        ("2 8 1²", "where sizes should be"),
        ("9" * 5000, "where sizes should be"),
        ("2 0 10", "impossible size"),
        ("", "no sizes"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_bart_headers(tmp_path, sizes, cause):
    path = save_cfl(tmp_path / "scan", KSPACE)
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{sizes}\n")
    refused(path, cause)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_bart_headers_after_an_editor(tmp_path, encoding):
    path = save_cfl(tmp_path / "scan", KSPACE)
    text = "# Command\r\nones 3\r\n\r\n#dimensions \r\n\r\n 2\t8  10 1 1 \r\n# Files\r\n >k"
    path.with_suffix(".hdr").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_array(path), KSPACE)


def test_a_signalling_nan_does_not_upset_inference(tmp_path):
    kspace = KSPACE.copy()
    kspace.view(np.uint32)[0, 4, 8] = 0x7F800001
    np.save(tmp_path / "a.npy", kspace)
    assert l0dist.read(tmp_path / "a.npy").axes == ("coil", "y", "x")


def test_things_that_are_not_scans(tmp_path):
    refused(tmp_path / "absent.npy", "no such file")
    refused(tmp_path, "folder")
    os.mkfifo(tmp_path / "pipe")
    refused(tmp_path / "pipe", "not a regular file")
    (tmp_path / "noise.h5").write_bytes(np.random.default_rng(0).bytes(2000))
    refused(tmp_path / "noise.h5", "not recognised")
    save_cfl(tmp_path / "alone", KSPACE).with_suffix(".hdr").unlink()
    refused(tmp_path / "alone.cfl", r"alone\.hdr")
    l0dist.write(tmp_path / "result.zarr", KSPACE, "z,y,x")
    refused(tmp_path / "result.zarr", "reconstructed image")


def absurd_files(folder):
    shape = (10**4, 10**5, 10**5)
    with (folder / "a.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("kspace", shape, np.complex64, chunks=(1, 8, 8))
    with h5py.File(folder / "fastmri.h5", "w") as file:
        file.create_dataset("kspace", shape, np.complex64, chunks=(1, 8, 8))
        file.attrs["acquisition"] = "CORPD"
    zarr.create_array(folder / "a.zarr", shape=shape, dtype=np.complex64, chunks=(1, 8, 8))
    header = nibabel.Nifti1Header()
    header.set_data_shape((30000,) * 3)
    (folder / "a.nii").write_bytes(header.binaryblock + bytes(100))
    return list(folder.iterdir())


def test_absurd_sizes_are_refused_under_a_memory_cap(tmp_path):
    for path in absurd_files(tmp_path):
        refused(path, "declares")

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))

    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    run = run_cli("info", tmp_path / "a.h5", preexec_fn=cap, env=environment)
    assert (run.returncode, len(run.stderr.splitlines())) == (2, 1)


def test_pickles_are_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "loaded"),)

    objects = np.array([Marker(), None])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", kspace=objects)
    zarr.create_array(tmp_path / "a.zarr", data=KSPACE, zarr_format=2)
    metadata = tmp_path / "a.zarr" / ".zarray"
    metadata.write_text(
        json.dumps(json.loads(metadata.read_text()) | {"compressor": {"id": "pickle"}})
    )
    refused(tmp_path / "a.npy", "pickled")
    refused(tmp_path / "a.npz", "no numeric array")
    refused(tmp_path / "a.zarr", "pickle")
    metadata.write_text(metadata.read_text().replace("pickle", "base64"))
    refused(tmp_path / "a.zarr", "codec 'base64'")
    assert not (tmp_path / "loaded").exists()


@pytest.mark.parametrize("way", ["link", "storage", "virtual"])
def test_hdf5_cannot_lead_to_another_file(tmp_path, way):
    other = str(tmp_path / "other.h5")
    with h5py.File(other, "w") as file:
        file["k"] = KSPACE
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if way == "link":
            file["group/k"] = h5py.ExternalLink(other, "k")
            file["kspace"] = h5py.SoftLink("/group/k")
        elif way == "storage":
            file.create_dataset("kspace", (8, 8), np.complex64, external=[(other, 0, 512)])
        else:
            layout = h5py.VirtualLayout(KSPACE.shape, KSPACE.dtype)
            layout[...] = h5py.VirtualSource(other, "k", KSPACE.shape)
            file.create_virtual_dataset("kspace", layout)
    refused(tmp_path / "a.h5", "external file")
    refused(tmp_path / "a.h5", "external file", read_array)
