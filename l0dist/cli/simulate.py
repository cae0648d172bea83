"""`l0dist simulate`: make an undersampled scan whose truth is known."""

import json
import math
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from l0dist.cli import options
from l0dist.cli.notes import say_notes
from l0dist.errors import InputError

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
    phantom: Annotated[
        str | None,
        typer.Option(help="head (default) or shepp-logan; for a series, beating or enhancing."),
    ] = None,
    shape: Shape = None,
    frames: Annotated[
        int | None, typer.Option(min=1, help="Frames of a series phantom (default 16).")
    ] = None,
    pattern: Annotated[
        str | None,
        typer.Option(
            help="variable-density (default), lines, poisson, radial or regular. Different in each "
            "frame: kt-lines (default for a series of images), interleaved or golden-angle."
        ),
    ] = None,
    spokes: Annotated[
        int | None, typer.Option(min=1, help="Golden-angle spokes in a frame, in place of --rate.")
    ] = None,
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
    """Simulate a scan of a phantom or of your own image or series, or undersample a full scan."""
    from l0dist.cli import simulate_files as files
    from l0dist.formats.contents import check_memory
    from l0dist.mri import simulation
    from l0dist.mri.axes import series_axis
    from l0dist.mri.phantoms import SERIES_PHANTOMS
    from l0dist.store.reading import read

    files.check_outputs([image, scan], output, truth, pattern == "golden-angle", overwrite)
    if sum(map(bool, (image, scan, phantom or shape or frames))) > 1:
        raise InputError("give only one of --image, --scan, and --phantom, --shape or --frames")
    if scan and coils is not None:
        raise InputError("--coils does not apply to --scan, which has its own")

    given = {"rate": rate, "seed": seed, "centre": centre, "noise": noise, "coils": coils}
    sampling: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    sampling["spokes"] = spokes
    if scan:
        full = read(scan, axes=axes, variable=variable)
        say_notes(full.notes)
        pattern = pattern or "variable-density"
        made, true_image = simulation.undersample(full, pattern=pattern, **sampling)
    elif image:
        values, names, placement = files.read_source(image, axes, variable)
        check_memory("a scan of this image", 8 * ((coils or 8) + 8) * values.size)
        is_series = series_axis(dict(zip(names, values.shape, strict=True)))
        pattern = pattern or ("kt-lines" if is_series else "variable-density")
        made, true_image = simulation.scan_image(values, pattern=pattern, axes=names, **sampling)
        made = replace(made, **placement)
    elif frames or phantom in SERIES_PHANTOMS:
        frames, pattern = frames or 16, pattern or "kt-lines"
        sizes = parse_shape(shape or "256,256", (coils or 8) * frames)
        sampling |= {"pattern": pattern, "phantom": phantom or "beating"}
        made, true_image = simulation.simulate_series(sizes, frames, **sampling)
    else:
        pattern = pattern or "variable-density"
        sizes = parse_shape(shape or "256,256", coils or 8)
        sampling |= {"pattern": pattern, "phantom": phantom or "head"}
        made, true_image = simulation.simulate(sizes, **sampling)

    flags = files.write_outputs(made, output, true_image, truth, overwrite)
    if made.geometry and not output.lower().rstrip("/").endswith(".zarr"):
        say_notes(["only a .zarr keeps the image's place in the patient"])
    if made.trajectory is None:
        kept = float(simulation.measured(made).mean())
    else:
        kept = made.sizes["shot"] / (math.pi / 2 * max(made.matrix.values()))
    if as_json:
        facts = {"output": output, "sizes": made.sizes, "rate": 1 / kept, "kept": kept}
        print(json.dumps(facts | {"recon_flags": flags}))
        return
    print(f"Wrote {output}: {made.summary()['k-space']}")
    print(f"{pattern} sampling at rate {1 / kept:.2f} ({kept:.1%} of k-space kept)")
    if flags:
        print(f"Reconstruct it with {shlex.join(flags)}")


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
