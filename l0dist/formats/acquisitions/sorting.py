"""Sorting acquisitions into k-space, calibration data and noise."""

from dataclasses import dataclass, replace

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.acquisitions import table
from l0dist.formats.acquisitions.cartesian import cartesian_scan, reference_of
from l0dist.formats.acquisitions.centres import with_own_centres, with_true_centres
from l0dist.formats.acquisitions.header import Encoding, Header
from l0dist.formats.acquisitions.noise import noise_covariance
from l0dist.formats.acquisitions.noncartesian import is_off_grid, non_cartesian_scan
from l0dist.formats.acquisitions.positions import placed, slice_geometry, spatial_order
from l0dist.formats.acquisitions.readouts import kept_samples
from l0dist.formats.acquisitions.records import Records
from l0dist.formats.acquisitions.table import has
from l0dist.formats.options import ReadOptions
from l0dist.mri.geometry import Geometry
from l0dist.mri.scan import Scan


@dataclass(frozen=True)
class Acquisitions:
    """A scanner's readouts, in the order of their file."""

    #: A table of `table.HEAD`.
    heads: np.ndarray
    records: Records
    header: Header
    notes: tuple[str, ...] = ()


def sorted_scan(acquisitions: Acquisitions, options: ReadOptions) -> Scan:
    if options.axes is not None:
        raise InputError("a scanner's file names its own axes: leave out --axes")
    records, header, notes = acquisitions.records, acquisitions.header, list(acquisitions.notes)
    noise, signal = _noise_and_signal(acquisitions.heads, notes)
    number = _main_encoding(signal, notes)
    encoding = header.encoding(number)
    imaging, calibration = _imaging_and_calibration(signal, number, encoding)
    geometry = _sort_slices(imaging, calibration, options, notes)
    counters = _counters(imaging, notes)
    reference, noise_share = None, 1.0
    if options.trajectory is not None or is_off_grid(records, imaging, encoding):
        if header.vendor == "siemens":
            encoding = with_own_centres(encoding, imaging)
        scan = non_cartesian_scan(records, imaging, counters, encoding, options, notes)
        if not isinstance(options.trajectory, np.ndarray | None):
            geometry = None  # Where the first spoke points is not known.
        elif geometry and options.trajectory is not None:
            notes.append("took the trajectory's x and y as the scan's read and phase directions")
    elif encoding.trajectory.startswith("propell"):
        raise InputError("it is a PROPELLER scan that holds no trajectory; pass --trajectory")
    else:
        encoding = with_true_centres(encoding, records, imaging, list(counters), notes)
        scan, noise_share = cartesian_scan(records, imaging, counters, encoding, notes)
        if len(calibration):
            other = int(calibration["encoding"][0])
            its_own = encoding if other == number else header.encoding(other)
            its_own = with_true_centres(its_own, records, calibration, list(counters), notes=[])
            reference = reference_of(records, calibration, counters, its_own, scan)
    if geometry:
        scan = placed(scan, geometry, encoding.thickness, mirrored=header.vendor == "siemens")
    if encoding.multiband:
        notes.append(
            "warning: it is a multiband scan, and slices that were excited together are not "
            "separated: each image shows several on top of each other"
        )
    if len(calibration):
        use = "left out" if reference is None else "took coil maps from"
        notes.append(f"{use} {len(calibration)} separate calibration lines")
    covariance = noise_covariance(records, noise, imaging, header.noise_bandwidth)
    if covariance is not None:
        covariance *= noise_share
    elif len(noise):
        notes.append("its noise scans are empty, too short or from other coils, and are not used")
    return replace(scan, reference=reference, noise_covariance=covariance, notes=tuple(notes))


def _sort_slices(
    imaging: np.ndarray, calibration: np.ndarray, options: ReadOptions, notes: list[str]
) -> Geometry | None:
    """Renumber the slices of both tables in spatial order, and give their geometry."""
    geometry = slice_geometry(imaging, notes)
    if geometry is None:
        return None
    order, numbers = spatial_order(geometry), np.unique(imaging["slice"])
    if (np.diff(order) < 0).any():
        note = "sorted its slices by their position"
        doubt = f"warning: {note}, and the coil maps must be in that order, not the counter's"
        notes.append(doubt if options.maps_shape else note)
        for heads in (imaging, calibration):
            known = np.isin(heads["slice"], numbers)
            ranks = np.argsort(order)[np.searchsorted(numbers, heads["slice"][known])]
            heads["slice"][known] = numbers[ranks]
    return Geometry(geometry.centres[order], geometry.directions[order])


def _counters(imaging: np.ndarray, notes: list[str]) -> dict[str, np.ndarray]:
    """The values of each counter that tells images apart."""
    names = [name for name in table.COUNTERS if np.ptp(imaging[name])]
    users: list[str] = []
    for name in table.USER_COUNTERS:
        if np.ptp(imaging[name]) and _counts_images(imaging, name, [*users, *names]):
            notes.append(f"the counter {name} tells images apart, so it is an axis")
            users.append(name)
    return {name: np.unique(imaging[name]) for name in (*users, *names)}


def _counts_images(heads: np.ndarray, name: str, counters: list[str]) -> bool:
    """Whether each of a counter's values has an image's worth of lines, some of them another's."""
    lines = table.group_numbers(heads, [*counters, "average", "z", "y"])
    _, values = np.unique(heads[name], return_inverse=True)
    count = int(values.max()) + 1
    lines, values = np.divmod(np.unique(lines * count + values), count)
    shared = np.bincount(lines)[lines] > 1
    enough = len(lines) / count >= max(4, (lines.max() + 1) / 32)
    return bool(enough and len(np.unique(values[shared])) == count)


def _noise_and_signal(heads: np.ndarray, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    usable = (kept_samples(heads)[1] > 0) & (heads["coils"] > 0)
    noise = has(heads, table.NOISE)
    signal = usable & ~noise & ~has(heads, table.NOT_IMAGING)
    others = np.count_nonzero(~noise & ~signal)
    if not signal.any():
        raise InputError(
            f"it holds no k-space, but {noise.sum()} noise scans and {others} navigator, dummy or "
            "empty acquisitions"
        )
    if others:
        notes.append(f"left out {others} navigator, dummy or other non-imaging acquisitions")
    return heads[noise & usable], heads[signal]


def _calibration_only(heads: np.ndarray) -> np.ndarray:
    return has(heads, table.CALIBRATION) & ~has(heads, table.CALIBRATION_AND_IMAGING)


def _main_encoding(signal: np.ndarray, notes: list[str]) -> int:
    imaging = signal[~_calibration_only(signal)]
    counts = np.bincount((imaging if len(imaging) else signal)["encoding"])
    if others := counts.sum() - counts.max():
        notes.append(f"warning: read encoding {counts.argmax()}; left out {others} lines of others")
    return int(counts.argmax())


def _imaging_and_calibration(
    signal: np.ndarray, number: int, encoding: Encoding
) -> tuple[np.ndarray, np.ndarray]:
    """The lines of k-space, and calibration lines that may differ from them in contrast."""
    main, extra = signal["encoding"] == number, _calibration_only(signal)
    if not (main & ~extra).any():  # A reference scan on its own is an image like any other.
        extra[:] = False
    imaging = main & ~extra
    coils = np.unique(signal["coils"][imaging])
    if len(coils) > 1:
        raise InputError(f"its imaging lines have different numbers of channels: {coils.tolist()}")
    extra &= signal["coils"] == coils[0]
    if not extra.any():
        return signal[imaging], signal[:0]
    keys = table.group_numbers(signal, ("y", "z", *table.COUNTERS))
    collides = extra & np.isin(keys, keys[imaging])
    alike = (
        main[extra].all() and np.isin(signal["samples"][extra], signal["samples"][imaging]).all()
    )
    mode = encoding.calibration_mode
    embedded = mode in ("embedded", "interleaved") or not collides.any()
    if alike and embedded and mode not in ("separate", "external"):
        return signal[imaging | (extra & ~collides)], signal[:0]
    shared = imaging & has(signal, table.CALIBRATION_AND_IMAGING) & alike
    calibration = signal[extra | shared]
    return signal[imaging], calibration[calibration["encoding"] == calibration["encoding"][0]]
