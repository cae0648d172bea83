"""`l0dist simulate`: make an undersampled scan whose truth is known."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from l0dist.cli import options
from l0dist.errors import InputError

if TYPE_CHECKING:
    from l0dist.mri.scan import Scan

app = typer.Typer()

Shape = Annotated[
    str | None, typer.Option("--shape", help="The phantom's size: Y,X or Z,Y,X.", metavar="SIZES")
]
Rate = Annotated[float, typer.Option("--rate", help="Keep one sample in this many.")]


@app.command()
def simulate(
    output: Annotated[str, typer.Argument(help="The scan: .cfl, .npy, .mat or .zarr.")],
    image: Annotated[
        Path | None, typer.Option("--image", help="Scan this image instead of a phantom.")
    ] = None,
    scan: Annotated[
        Path | None, typer.Option("--scan", help="Undersample this fully sampled scan instead.")
    ] = None,
    phantom: Annotated[str | None, typer.Option(help="head (default) or shepp-logan.")] = None,
    shape: Shape = None,
    pattern: Annotated[
        str, typer.Option(help="variable-density, lines, poisson, radial or regular.")
    ] = "variable-density",
    rate: Rate = 4,
    centre: Annotated[int, typer.Option(help="Width of the fully sampled centre.")] = 24,
    coils: Annotated[int | None, typer.Option(help="Receiver coils (default 8).")] = None,
    noise: Annotated[
        float | None,
        typer.Option(help="Noise as a share of the image's peak (default 0.01; 0 with --scan)."),
    ] = None,
    seed: Annotated[int, typer.Option(help="Decides the mask and the noise.")] = 0,
    truth: Annotated[Path | None, typer.Option(help="Also write the true image here.")] = None,
    axes: options.Axes = None,
    variable: options.Variable = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Simulate a scan of a phantom or of your own image, or undersample a full scan."""
    from l0dist.formats.writing import check_output, output_format
    from l0dist.mri import simulation
    from l0dist.store.reading import read

    if output_format(output) not in (".cfl", ".npy", ".mat", ".zarr"):
        raise InputError(f"cannot write {output}: k-space goes in .cfl, .npy, .mat or .zarr")
    check_output(output, overwrite)
    if truth:
        check_output(truth, overwrite)
    if truth and Path(output).resolve() == truth.resolve():
        raise InputError("the scan and --truth need different files")
    if sum(map(bool, (image, scan, phantom or shape))) > 1:
        raise InputError("give only one of --image, --scan, and --phantom or --shape")
    if scan and coils is not None:
        raise InputError("--coils does not apply to --scan, which has its own")

    sampling: dict[str, Any] = {"rate": rate, "pattern": pattern, "seed": seed, "centre": centre}
    sampling |= {} if noise is None else {"noise": noise}
    sampling |= {} if coils is None else {"coils": coils}
    if scan:
        full = read(scan, axes=axes, variable=variable)
        made, true_image = simulation.undersample(full, **sampling)
    elif image:
        made, true_image = _scan_image_file(image, variable, sampling)
    else:
        sizes = parse_shape(shape or "256,256", coils or 8)
        made, true_image = simulation.simulate(sizes, phantom=phantom or "head", **sampling)

    _write(made, output, true_image, truth, overwrite)
    kept = float(simulation.measured(made).mean())
    if as_json:
        print(json.dumps({"output": output, "sizes": made.sizes, "rate": 1 / kept, "kept": kept}))
    else:
        print(f"Wrote {output}: {made.summary()['k-space']}")
        print(f"{pattern} sampling at rate {1 / kept:.2f} ({kept:.1%} of k-space kept)")


def parse_shape(text: str, coils: int) -> tuple[int, ...]:
    """Sizes such as 64,96,96 or 256x256, provided that a scan of them fits in memory."""
    from l0dist.formats.contents import check_memory

    try:
        sizes = tuple(map(int, text.lower().replace("x", ",").split(",")))
    except ValueError as error:
        raise InputError(f"--shape takes sizes such as 256,256, not {text!r}") from error
    sizes = sizes * 2 if len(sizes) == 1 else sizes
    check_memory("a scan of this shape", 8 * (coils + 8) * math.prod(sizes))
    return sizes


def _scan_image_file(path: Path, variable: str | None, sampling: dict[str, Any]) -> Any:
    from dataclasses import replace

    import numpy as np

    from l0dist.formats.contents import check_memory
    from l0dist.formats.reading import read_image
    from l0dist.mri.simulation import measured, scan_image

    values, voxel_size = read_image(path, variable)
    values = np.squeeze(values)
    if values.ndim not in (2, 3):
        raise InputError(f"{path}: an image has 2 or 3 axes, not the shape {values.shape}")
    check_memory("a scan of this image", 8 * (sampling.get("coils", 8) + 8) * values.size)
    if not voxel_size:
        return scan_image(values, **sampling)
    # NIfTI runs x, y, z. The scan keeps that order, so its image overlays the original.
    made, truth = scan_image(values.T, **sampling)
    order = (0, *range(values.ndim, 0, -1))
    return replace(
        made,
        kspace=made.kspace.transpose(order),
        axes=tuple(made.axes[axis] for axis in order),
        mask=measured(made).transpose(order),
        voxel_size=voxel_size,
    ), truth.T


def _write(scan: "Scan", output: str, image: Any, truth: Path | None, overwrite: bool) -> None:
    from l0dist.formats.cfl import AXES
    from l0dist.formats.lazy import rearranged
    from l0dist.formats.writing import output_format
    from l0dist.store.scans import write_scan
    from l0dist.store.writing import write

    def in_order(array: Any, given: Sequence[str], wanted: Sequence[str]) -> Any:
        return rearranged(array, [given.index(name) if name in given else None for name in wanted])

    axes = scan.axes
    if output_format(output) == ".cfl":  # BART tells axes by their position.
        if unplaced := set(axes) - set(AXES):
            raise InputError(f"a .cfl has no place for the axis {min(unplaced)!r}: write a .zarr")
        axes = tuple(AXES[: 1 + max(map(AXES.index, axes))])
    if output_format(output) == ".zarr":
        write_scan(scan, output, overwrite=overwrite)
    else:
        write(output, in_order(scan.kspace, scan.axes, axes), axes, overwrite=overwrite)
    if truth:
        names = [name for name in axes if name != "coil"]
        image = in_order(image, tuple(scan.image_sizes), names)
        write(truth, image, names, scan_axes=axes, voxel_size=scan.voxel_size, overwrite=overwrite)
