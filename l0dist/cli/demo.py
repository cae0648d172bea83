"""`l0dist demo`: the whole product in one command, with no data to fetch."""

import time
from pathlib import Path
from typing import Annotated

import typer

from l0dist.cli import options
from l0dist.cli.simulate import Rate, Shape, parse_shape

app = typer.Typer()

_COILS = 8


@app.command()
def demo(
    picture: Annotated[
        Path | None,
        typer.Argument(help="Where to save the picture. The default, demo.png, is replaced."),
    ] = None,
    shape: Shape = "96,128,112",
    rate: Rate = 6,
    workers: options.Workers = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate a multi-coil volume, reconstruct it on a local cluster, and save a picture."""

    from l0dist.cli.progress import progress_bar
    from l0dist.cluster.machine import default_workers
    from l0dist.formats.atomic import check_free
    from l0dist.mri.metrics import psnr, ssim
    from l0dist.mri.simulation import root_sum_of_squares, simulate
    from l0dist.plots import comparison
    from l0dist.plots.figure import check_png, save_png
    from l0dist.reconstruction.pipeline import reconstruct
    from l0dist.solvers.driver import Hooks

    path, overwrite = picture or Path("demo.png"), overwrite or picture is None
    check_png(path)
    check_free(path, overwrite)
    scan, truth = simulate(parse_shape(shape or "", _COILS), _COILS, rate)
    print(f"Simulated a head, {scan.summary()['k-space']}, keeping 1 sample in {rate:g}")

    workers = workers or min(default_workers(), 4)
    began = time.perf_counter()
    with progress_bar() as show:
        image = reconstruct(scan, workers=workers, hooks=Hooks(show)).image
    print(f"Reconstructed it on {workers} Dask workers in {time.perf_counter() - began:.1f} s")

    images = {"zero-filled": root_sum_of_squares(scan), "l0dist": image}
    for name, found in images.items():
        print(f"  {name:12} PSNR {psnr(found, truth):.1f} dB   SSIM {ssim(found, truth):.3f}")
    save_png(comparison(images, truth), path, overwrite)
    print(f"Saved {path}")
