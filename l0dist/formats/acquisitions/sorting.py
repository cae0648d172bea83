"""Sorting acquisitions into k-space, calibration data and noise."""

from dataclasses import dataclass, replace

import numpy as np

from l0dist.errors import InputError
from l0dist.formats.acquisitions import table
from l0dist.formats.acquisitions.cartesian import cartesian_scan, reference_of
from l0dist.formats.acquisitions.header import Encoding, Header
from l0dist.formats.acquisitions.noise import noise_covariance
from l0dist.formats.acquisitions.noncartesian import is_off_grid, non_cartesian_scan
from l0dist.formats.acquisitions.readouts import kept_samples
from l0dist.formats.acquisitions.records import Records
from l0dist.formats.acquisitions.table import has
from l0dist.formats.options import ReadOptions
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
    heads, records, header = acquisitions.heads, acquisitions.records, acquisitions.header
    notes = list(acquisitions.notes)
    noise, signal = _noise_and_signal(heads, notes)
    number = _main_encoding(signal, notes)
    encoding = header.encoding(number)
    imaging, calibration = _imaging_and_calibration(signal, number, encoding)
    values = {name: np.unique(imaging[name]) for name in table.COUNTERS}
    counters = {name: found for name, found in values.items() if len(found) > 1}
    reference, noise_share = None, 1.0
    if options.trajectory is not None or is_off_grid(records, imaging, encoding):
        scan = non_cartesian_scan(records, imaging, counters, encoding, options, notes)
    else:
        scan, noise_share = cartesian_scan(records, imaging, counters, encoding, notes)
        if len(calibration):
            its_own = header.encoding(int(calibration["encoding"][0]))
            reference = reference_of(records, calibration, counters, its_own, scan)
    if len(calibration):
        use = "left out" if reference is None else "took coil maps from"
        notes.append(f"{use} {len(calibration)} separate calibration lines")
    covariance = noise_covariance(records, noise, imaging, header.noise_bandwidth)
    if covariance is not None:
        covariance *= noise_share
    elif len(noise):
        notes.append("its noise scans are empty, too short or from other coils, and are not used")
    return replace(scan, reference=reference, noise_covariance=covariance, notes=tuple(notes))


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
    place = np.stack([signal[name] for name in ("y", "z", *table.COUNTERS)], axis=1)
    keys = place.view(f"S{place[0].nbytes}").ravel()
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
