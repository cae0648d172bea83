"""`l0dist solve`: a sparse solution of a stored problem, or of a system that is held in files."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from l0dist.cli import options
from l0dist.cli.notes import say_notes
from l0dist.cli.progress import progress_bar, say
from l0dist.cli.scheduler import SchedulerFlags
from l0dist.errors import InputError, RunError

if TYPE_CHECKING:
    from l0dist.solvers.result import Result
    from l0dist.store.problems import StoredProblem

app = typer.Typer()

_Files = Annotated[
    list[str],
    typer.Argument(
        metavar="PROBLEM.zarr OUTPUT | MATRIX RHS OUTPUT",
        help="A problem store, or A and b as .npy, .npz, .mat, Matrix Market, CSV or text. "
        "Then x: .npy, .mat, .cfl or .zarr.",
    ),
]
_DryRun = Annotated[bool, typer.Option("--dry-run", help="Check the problem, explain the plan.")]
_FACTS = ("method", "status", "converged", "iterations", "residual_norm", "operator_calls")


@app.command()
def solve(
    files: _Files,
    method: options.Method = "pdasc",
    settings: options.Settings = None,
    variable: options.Variable = None,
    data_variable: options.RhsVariable = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    tls_ca_file: options.TlsCaFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    split: options.Split = "auto",
    work_directory: options.WorkDirectory = None,
    dry_run: _DryRun = False,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Find a sparse x with Ax close to b. If it does not converge, x is saved and the exit is 1.

    If it is interrupted, the same command resumes.
    """
    from l0dist.reconstruction.claim import claimed, work_directory_of
    from l0dist.solvers.registry import make_method
    from l0dist.store.overlap import check_apart
    from l0dist.store.reading import read_solution

    *inputs, output = files
    if len(inputs) not in (1, 2):
        raise InputError("solve takes PROBLEM.zarr OUTPUT, or MATRIX RHS OUTPUT")
    cluster = SchedulerFlags(scheduler, tls_ca_file, tls_cert, tls_key)
    cluster.check_apart_from(workers)
    chosen = options.parse_settings(settings)
    x0_file = None if (x0 := chosen.pop("x0", None)) is None else str(x0)
    make_method(method, chosen)
    chosen.pop("keep_path", None)  # Only the last x is written.
    if not dry_run:
        check_apart([*inputs, x0_file], [output], [work_directory_of(output, work_directory)])
        _check_output(output, overwrite)
    problem = _read_problem(inputs, variable, data_variable)
    chosen |= {"x0": read_solution(x0_file, ("x0", "x"))} if x0_file else {}

    with ExitStack() as stack:
        where: dict[str, Any] = {"workers": workers, "memory_limit": memory_limit, "split": split}
        where["client"] = stack.enter_context(cluster.joined())
        if dry_run:
            _explain(problem, method, chosen, where, as_json)
            return
        where["work_directory"] = stack.enter_context(claimed(output, work_directory))
        _check_output(output, overwrite)  # Another run may have just finished.
        result = _solve(problem, method, chosen, where)
        saved = _save(result, output, chosen, overwrite, as_json)
    if not saved:
        raise RunError(f"{method} failed ({result.status}), so nothing was written")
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


def _read_problem(
    inputs: list[str], variable: str | None, rhs_variable: str | None
) -> "StoredProblem":
    from l0dist.store.problems import described, open_problem

    if len(inputs) == 2:
        return described(*read_system(inputs[0], variable, inputs[1], rhs_variable))
    if Path(inputs[0]).is_file():
        raise InputError(f"{inputs[0]} is not a problem store: a matrix needs MATRIX RHS OUTPUT")
    if variable or rhs_variable:
        raise InputError("a problem store is complete: leave out --variable and --rhs-variable")
    return open_problem(inputs[0])


def _check_output(output: str, overwrite: bool) -> None:
    from l0dist.formats.writing import MAGNITUDE_ENDINGS, check_output, output_format
    from l0dist.store.publishing import check_destination

    if output_format(output) in MAGNITUDE_ENDINGS:
        raise InputError(f"{output} would lose the signs of x: use .npy, .mat, .cfl or .zarr")
    check_output(output, overwrite)
    if output_format(output) == ".zarr":
        check_destination(output, overwrite)


def _explain(
    problem: "StoredProblem",
    method: str,
    chosen: dict[str, Any],
    where: dict[str, Any],
    as_json: bool,
) -> None:
    from l0dist.reconstruction.planner import Resources
    from l0dist.reconstruction.problem_plan import plan_problem
    from l0dist.reconstruction.problems import check, prepared
    from l0dist.solvers.driver import NO_HOOKS

    problem, _ = prepared(problem, method, chosen)
    plan = plan_problem(problem, Resources.of(**where))
    check(problem, where["client"], NO_HOOKS)
    print(json.dumps(plan.to_json()) if as_json else plan.explain())


def _solve(
    problem: "StoredProblem", method: str, chosen: dict[str, Any], where: dict[str, Any]
) -> "Result":
    from l0dist.reconstruction.problem_plan import ProblemPlan
    from l0dist.reconstruction.problems import solve_stored
    from l0dist.solvers.driver import Hooks

    def announce(plan: ProblemPlan) -> None:
        if plan.workers or plan.blocks > 1:
            say(f"plan: {plan.brief()}")

    try:
        with progress_bar() as show:
            result = solve_stored(
                problem, method, chosen, hooks=Hooks(show), on_plan=announce, keep=True, **where
            )
    except KeyboardInterrupt:
        say("interrupted: the same command resumes")
        raise typer.Exit(130) from None
    say_notes(result.details["notes"])
    if iteration := result.details.get("resumed_from"):
        say(f"resumed: after iteration {iteration}")
    if resumed := result.details["resumed_blocks"]:
        say(f"resumed: {resumed} of {problem.count} right-hand sides were already finished")
    return result


def _save(
    result: "Result", output: str, chosen: dict[str, Any], overwrite: bool, as_json: bool
) -> bool:
    """Write x and say so, unless the method failed."""
    import numpy as np

    from l0dist.formats.writing import output_format
    from l0dist.mri.pieces import piece_shape, regions
    from l0dist.reconstruction.record import versions
    from l0dist.solvers.result import Status
    from l0dist.store.results import solution_axes, write_result
    from l0dist.store.writing import write

    if result.status in (Status.DIVERGED, Status.NON_FINITE):
        return False
    x, details = result.x, result.details
    nonzeros = sum(int(np.count_nonzero(x[part])) for part in regions(x.shape, piece_shape(x)))
    record = {name: getattr(result, name) for name in (*_FACTS, "seconds")}
    kept = details.keys() & {"plan", "fingerprint", "resumed_blocks", "statuses", "residual_norms"}
    record |= {"nonzeros": nonzeros} | {name: details[name] for name in sorted(kept)}
    if output_format(output) == ".zarr":
        given = {name: value for name, value in chosen.items() if name != "x0"}
        provenance = {"options": given, "versions": versions()}
        write_result(output, x, solution_axes(x.ndim), record | provenance, overwrite)
    else:
        write(output, result, overwrite=overwrite)
    say(
        f"wrote {output}: {nonzeros} of {x.size} entries are not zero; {result.status} "
        f"after {result.iterations} iterations; residual {result.residual_norm:.3g}"
    )
    if as_json:
        print(json.dumps({"output": output} | record))
    return True
