"""`l0dist solve`: a sparse solution of a system that is held in files."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from l0dist.cli import options
from l0dist.cli.progress import progress_bar, say
from l0dist.errors import InputError, RunError

app = typer.Typer()

_Matrix = Annotated[Path, typer.Argument(help="A: .npy, .npz, .mat, Matrix Market, CSV or text.")]
_Data = Annotated[Path, typer.Argument(metavar="RHS", help="b, in any of the same formats.")]
_Output = Annotated[str, typer.Argument(help="x: .npy, .mat, .cfl or .zarr.")]


@app.command()
def solve(
    matrix: _Matrix,
    data: _Data,
    output: _Output,
    method: options.Method = "pdasc",
    settings: options.Settings = None,
    variable: options.Variable = None,
    data_variable: options.RhsVariable = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Find a sparse x with Ax close to b. If it does not converge, x is saved and the exit is 1."""
    from l0dist.formats.reading import read_array
    from l0dist.formats.writing import check_output, output_format
    from l0dist.solvers.driver import Hooks, run
    from l0dist.solvers.problem import make_problem
    from l0dist.solvers.registry import make_method
    from l0dist.solvers.result import Status
    from l0dist.store.overlap import check_apart
    from l0dist.store.writing import write

    chosen = options.parse_settings(settings)
    x0_file = None if (x0 := chosen.pop("x0", None)) is None else str(x0)
    solver = make_method(method, chosen)
    if output_format(output) not in (".npy", ".mat", ".cfl", ".zarr"):
        raise InputError(f"{output} would lose the signs of x: use .npy, .mat, .cfl or .zarr")
    check_apart([matrix, data, x0_file], [output])
    check_output(output, overwrite)
    problem = make_problem(
        *read_system(matrix, variable, data, data_variable),
        None if x0_file is None else read_array(x0_file, usual=("x0", "x")),
    )
    with progress_bar() as show:
        result = run(solver, problem, Hooks(on_progress=show))
    if result.status in (Status.DIVERGED, Status.NON_FINITE):
        raise RunError(f"{method} failed ({result.status}), so nothing was written")
    write(output, result.x, "x", overwrite=overwrite)
    _report(result, output, as_json)
    if not result.converged:
        raise RunError(f"{method} did not converge ({result.status}); its last x is in {output}")


def read_system(
    matrix: str | Path, variable: str | None, rhs: str | Path, rhs_variable: str | None
) -> tuple[Any, Any]:
    """A and b, which may share a file."""
    from l0dist.formats.reading import read_array

    return (
        read_array(matrix, variable, usual=("A",)),
        read_array(rhs, rhs_variable, usual=("b", "y")),
    )


def _report(result: Any, output: str, as_json: bool) -> None:
    nonzeros = int((result.x != 0).sum())
    say(
        f"wrote {output}: {nonzeros} of {result.x.size} entries are not zero; {result.status} "
        f"after {result.iterations} iterations; residual {result.residual_norm:.3g}"
    )
    if as_json:
        names = ("method", "status", "converged", "iterations", "residual_norm", "operator_calls")
        record = {name: getattr(result, name) for name in (*names, "seconds")}
        print(json.dumps({"output": output, "nonzeros": nonzeros} | record))
