"""The coils' noise covariance, from noise scans."""

import numpy as np

from l0dist.formats.acquisitions.records import Records


def noise_covariance(
    records: Records, noise: np.ndarray, imaging: np.ndarray, bandwidth: float
) -> np.ndarray | None:
    """The covariance of one imaging sample, or None if the noise scans cannot give it."""
    coils, dwell = int(imaging["coils"][0]), float(imaging["dwell"][0])
    noise = noise[noise["coils"] == coils]
    total, count = np.zeros((coils, coils), np.complex128), 0
    for at, batch in records.batches(noise["row"]):
        for head, data in zip(noise[at], batch["data"], strict=True):
            kept = slice(head["discard_pre"], max(0, head["samples"] - head["discard_post"]))
            values = data.reshape(coils, -1)[:, kept]
            if not np.isfinite(values).all():
                return None
            values = values.astype(np.complex128)
            # Noise power grows with the bandwidth, which is one over the dwell time.
            timed = 0 < dwell < np.inf and 0 < head["dwell"] < np.inf
            total += values @ values.conj().T * (float(head["dwell"]) / dwell if timed else 1)
            count += values.shape[1]
    return total / (count * bandwidth) if count > coils and total.any() else None
