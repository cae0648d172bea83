"""Images whose voxels hold their own place in the patient, to check the files that state it."""

import nibabel
import numpy as np
from scipy.spatial.transform import Rotation

from l0dist.mri.geometry import Geometry

VOXEL = {"x": 1.5, "y": 2.0, "z": 2.5}


def brightness(lps):
    """Positive, and different along every direction that these tests use."""
    return 500 + lps @ [1.0, 0.61, -0.37]


def oblique(seed, heights=(0,), left_handed=False):
    generator = np.random.default_rng(seed)
    directions = Rotation.random(random_state=seed).as_matrix()
    directions[2] *= -1 if left_handed else 1
    centres = generator.uniform(-80, 80, 3) + np.outer(heights, directions[2])
    return Geometry(centres, [directions] * len(centres), thickness=3.0)


def image_at(geometry, sizes):
    """Each further axis adds 1000 a step, and echoes 3000."""
    index = dict(zip(sizes, np.indices(tuple(sizes.values())), strict=True))
    number = index.get("slice", np.zeros(tuple(sizes.values()), int))
    lps = geometry.centres[number]
    for row, axis in enumerate("xyz"):
        if axis in sizes:
            offset = (index[axis] - sizes[axis] // 2) * VOXEL[axis]
            lps = lps + offset[..., None] * geometry.directions[number, row]
    return brightness(lps) + 1000 * index.get("frame", 0) + 3000 * index.get("echo", 0)


def misplacement(path, form="sform", offset=0):
    """How far the values in a NIfTI file are from those of the places that it gives them."""
    file = nibabel.load(path)
    affine, code = getattr(file.header, f"get_{form}")(coded=True)
    assert code > 0
    values = file.get_fdata().reshape(*(*file.shape, 1)[:3], -1)
    ras = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(values.shape[:3]), 0, -1))
    expected = brightness(ras * [-1, -1, 1])[..., None] + 1000 * np.arange(values.shape[3])
    return np.abs(values - expected - offset).max()
