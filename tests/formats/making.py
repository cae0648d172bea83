"""Files in other programs' layouts, written without l0dist's writers."""

import h5py
import ismrmrd
import numpy as np
from ismrmrd.hdf5 import acquisition_dtype

PATIENT = "Zebulon Quux"


def centred_fft(array, axes, inverse=False):
    transform = np.fft.ifftn if inverse else np.fft.fftn
    return np.fft.fftshift(transform(np.fft.ifftshift(array, axes), axes=axes, norm="ortho"), axes)


def kspace_of(grid, coils=4, seed=0):
    """(coil, *grid): a few overlapping ellipses seen by smooth coils, with a little noise."""
    generator = np.random.default_rng(seed)
    points = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in grid), indexing="ij"), -1)
    image = 1.0 * (np.linalg.norm(points, axis=-1) < 0.85)
    for centre in generator.uniform(-0.4, 0.4, (5, len(grid))):
        image += generator.uniform(0.3, 1) * (np.linalg.norm(points - centre, axis=-1) < 0.25)
    angles = 2 * np.pi * np.arange(coils) / coils
    offsets = [points[..., -1] + 1j * points[..., -2] - 1.6 * np.exp(1j * a) for a in angles]
    kspace = centred_fft(image / np.array(offsets), range(1, len(grid) + 1))
    noise = generator.standard_normal((*kspace.shape, 2)) @ [1, 1j]
    return (kspace + 0.003 * noise).astype(np.complex64)


def save_cfl(stem, array):
    stem.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
    array.astype(np.complex64).ravel("F").tofile(stem.with_suffix(".cfl"))
    return stem.with_suffix(".cfl")


def load_cfl(path):
    shape = map(int, path.with_suffix(".hdr").read_text().splitlines()[1].split())
    return np.fromfile(path.with_suffix(".cfl"), np.complex64).reshape(list(shape), order="F")


def save_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            kind = "double"
            if isinstance(value, str):
                value, kind = np.array([list(map(ord, value))], np.uint16), "char"
            value = np.ascontiguousarray(np.atleast_2d(value).T)
            if np.iscomplexobj(value):
                value = value.astype(complex).view([("real", "f8"), ("imag", "f8")])
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def xml_header(encoded, recon=None, lengths=None, limits=None, trajectory="cartesian", mode=None):
    """`lengths` is the encoded and the final field of view; `limits` is (last step, centre)."""
    recon = recon or encoded

    def triple(tag, values):
        inner = "".join(f"<{a}>{v}</{a}>" for a, v in zip("xyz", values, strict=True))
        return f"<{tag}>{inner}</{tag}>"

    spaces = "".join(
        f"<{tag}>{triple('matrixSize', size)}{triple('fieldOfView_mm', length)}</{tag}>"
        for tag, size, length in zip(
            ("encodedSpace", "reconSpace"),
            (encoded, recon),
            lengths or (2 * np.array(encoded), 2 * np.array(recon)),
            strict=True,
        )
    )
    if limits:
        spaces += (
            "<encodingLimits><kspace_encoding_step_1><minimum>0</minimum><maximum>{}</maximum>"
            "<center>{}</center></kspace_encoding_step_1></encodingLimits>"
        ).format(*limits)
    if mode:
        spaces += f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        f"<subjectInformation><patientName>{PATIENT}</patientName></subjectInformation>"
        f"<encoding>{spaces}<trajectory>{trajectory}</trajectory></encoding></ismrmrdHeader>"
    )


def line(data, y=0, z=0, flags=(), trajectory=None, **fields):
    """One acquisition, built by the ismrmrd package."""
    points = None if trajectory is None else np.asarray(trajectory, np.float32)
    acquisition = ismrmrd.Acquisition.from_array(np.asarray(data, np.complex64), points)
    acquisition.center_sample = data.shape[-1] // 2
    acquisition.idx.kspace_encode_step_1, acquisition.idx.kspace_encode_step_2 = y, z
    for name, value in fields.items():
        setattr(acquisition.idx if hasattr(acquisition.idx, name) else acquisition, name, value)
    for flag in flags:
        acquisition.set_flag(flag)
    return acquisition


def lines_of(kspace, rows=None, **fields):
    return [line(kspace[:, y], y, **fields) for y in rows or range(kspace.shape[1])]


def save_ismrmrd(path, acquisitions, header, group="dataset"):
    table = np.empty(len(acquisitions), acquisition_dtype)
    for record, acquisition in zip(table, acquisitions, strict=True):
        record["head"] = np.frombuffer(acquisition.getHead(), acquisition_dtype["head"])[0]
        record["data"] = acquisition.data.view(np.float32).ravel()
        record["traj"] = acquisition.traj.ravel()
    with h5py.File(path, "a") as file:
        file.create_dataset(f"{group}/data", data=table, maxshape=(None,))
        if header is not None:
            file.create_dataset(f"{group}/xml", data=[header], dtype=h5py.string_dtype())
    return path


def warnings_of(scan):
    return [note for note in scan.notes if note.startswith("warning: ")]


def place_of_peak(scan, image):
    """Where the brightest voxel of an image lies in the patient, by the scan's geometry."""
    sizes = scan.image_sizes
    index = dict(zip(sizes, np.unravel_index(np.abs(image).argmax(), image.shape), strict=True))
    steps = [(index[a] - sizes[a] // 2) * scan.voxel_size[a] if a in sizes else 0 for a in "xyz"]
    number = index.get("slice", 0)
    return scan.geometry.centres[number] + steps @ scan.geometry.directions[number]


def point_kspace(offsets, grid, lengths, sign=-1):
    """(1, *grid): k-space of a point at these millimetres from the middle, by its definition."""
    frequencies = np.meshgrid(*(np.arange(n) - n // 2 for n in grid), indexing="ij")
    turns = sum(
        k * at / length for k, at, length in zip(frequencies, offsets, lengths, strict=True)
    )
    return np.exp(sign * 2j * np.pi * turns)[np.newaxis]
