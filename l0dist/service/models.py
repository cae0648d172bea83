"""What travels as JSON: a request for a job, and the job's status."""

import hashlib
import json
import sys
from enum import StrEnum
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    JsonValue,
    ValidationError,
    model_validator,
)

from l0dist.errors import InputError
from l0dist.formats.sources import VALUE_OPTIONS, SpokeOrder

Text = Annotated[str, Field(min_length=1, max_length=200)]
PathText = Annotated[str, Field(min_length=1, max_length=4096)]
Kind = Literal["reconstruct", "solve", "sweep"]


def _storable(value: Any) -> Any:
    """Python's JSON also lets in numbers and text that nothing else can hold."""
    if isinstance(value, dict | list):
        for item in [*value.keys(), *value.values()] if isinstance(value, dict) else value:
            _storable(item)
    elif isinstance(value, str) and not value.isprintable():
        raise ValueError("text in an option must be printable")
    elif isinstance(value, int | float) and not abs(value) <= sys.float_info.max:
        raise ValueError("numbers must be finite")
    return value


Options = Annotated[dict[Text, JsonValue], AfterValidator(_storable)]


class State(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"

    @property
    def is_final(self) -> bool:
        return self not in (State.QUEUED, State.RUNNING)

    @property
    def is_stopped(self) -> bool:
        """Whether the job ended short of its result, and so can be retried."""
        return self in (State.FAILED, State.CANCELLED)


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Files(Strict):
    """Input that the service reads itself, from under a data root or the workspace.

    Each path may be FILE:VARIABLE. The fields from `mask` on are the arguments of `l0dist.read`.
    """

    path: PathText = Field(description="A scan, a problem store, or the matrix of a solve.")
    rhs: PathText | None = Field(None, description="The right-hand side of a solve.")
    reference: PathText | None = Field(None, description="The truth, to score a sweep against.")
    mask: PathText | None = None
    maps: PathText | None = None
    trajectory: PathText | None = Field(None, description="A file, radial or golden-angle.")
    axes: Text | None = None
    variable: Text | None = None
    calibration: PathText | None = None
    fov: float | list[float] | Text | None = Field(None, description="In mm, along x, y and z.")
    shots_per_frame: int | None = Field(None, ge=1, le=2**31)

    @property
    def paths(self) -> dict[str, str]:
        """The files, by their role."""
        named = self.model_dump(exclude=set(VALUE_OPTIONS), exclude_none=True)
        if self.trajectory in tuple(SpokeOrder):
            del named["trajectory"]
        return named


#: The fields of `Files` in release 0.1.0, whose digests of requests are still in workspaces.
_FIRST_FIELDS = ("path", "rhs", "reference", "mask", "maps", "trajectory", "axes", "variable")
#: The fields of `JobRequest` that were added since.
_LATER_FIELDS = ("batch",)


class JobRequest(Strict):
    kind: Kind = "reconstruct"
    input: Files | None = Field(None, description="Left out when the arrays are uploaded.")
    method: Text | None = Field(None, description="By default frame for a scan, else pdasc.")
    options: Options = Field(default_factory=dict, max_length=100)
    grid: Options | list[Options] | None = Field(
        None, description="For a sweep: values for each option, or a list of such grids."
    )
    name: str = Field("", max_length=200, description="By default, that of the input's file.")
    batch: Text | None = Field(None, description="A name shared by jobs that belong together.")
    priority: int = Field(0, ge=-(10**6), le=10**6, description="Higher runs first.")
    idempotency_key: Text | None = Field(
        None, description="Sending the same request with the same key again gives the same job."
    )
    retries: int = Field(5, ge=0, le=100, description="How often to go on after a crash.")
    time_limit: float | None = Field(None, gt=0, description="Seconds of running, in all.")

    @property
    def method_name(self) -> str:
        return self.method or {"reconstruct": "frame", "solve": "pdasc"}.get(self.kind, "")

    def digest(self) -> str:
        """What tells a repeated request from another. Fields added later count only if set."""
        unset = {name for name in _LATER_FIELDS if getattr(self, name) is None}
        fields = self.model_dump(exclude=unset)
        if files := fields["input"]:
            fields["input"] = {
                k: v for k, v in files.items() if v is not None or k in _FIRST_FIELDS
            }
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()

    @model_validator(mode="after")
    def _sweeps_have_grids(self) -> Self:
        if (self.kind == "sweep") != (self.grid is not None):
            raise ValueError("a sweep needs a grid, and only a sweep takes one")
        return self


class Estimate(Strict):
    """What the planner expects of a job."""

    #: The peak on each worker that it uses.
    worker_bytes: int
    #: It spreads over the cluster; otherwise it is one task on one worker.
    spread: bool


class Progress(BaseModel):
    """`done` of at most `total` units (iterations, blocks, points) of a stage are finished."""

    stage: str
    done: int
    total: int
    metrics: dict[str, float]


class JobStatus(BaseModel):
    id: str
    name: str
    batch: str | None
    kind: Kind
    input: dict[str, JsonValue] | None = Field(
        description="The fields of `Files` that were given. Null for arrays from no file."
    )
    method: str
    options: dict[str, JsonValue]
    grid: JsonValue
    idempotency_key: str | None
    state: State
    priority: int
    attempts: int = Field(description="How often it has been started.")
    failures: int = Field(description="The attempts that crashed, which count against `retries`.")
    error: str | None = Field(description="Why it failed, or why it was last started again.")
    notes: list[str] = Field(description="On the input; once it has succeeded, also on the run.")
    warnings: list[str] = Field(description="The doubts among the notes.")
    submitted: float = Field(description="Seconds since 1970, as are `started` and `finished`.")
    started: float | None
    finished: float | None
    seconds: float = Field(description="Time spent running, over all attempts.")
    estimate: Estimate
    converged: bool | None = None
    progress: Progress | None = None
    record: dict[str, Any] | None = Field(
        None, description="Fingerprint, settings, versions and timings. Left out of lists."
    )


class BatchStatus(BaseModel):
    name: str
    submitted: float = Field(description="When its latest job was, in seconds since 1970.")
    counts: dict[State, int]


class Worker(BaseModel):
    address: str
    threads: int
    memory_limit: int = Field(description="Bytes; 0 if there is no limit.")
    memory_used: int
    cpu_percent: float
    tasks: int = Field(description="How many it is running.")


class Overview(BaseModel):
    version: str
    counts: dict[State, int]
    scheduler_connected: bool
    workers: list[Worker]


def describe_invalid(problems: Any) -> str:
    """One line for pydantic's list of problems."""
    lines = []
    for problem in problems[:3]:
        # The rest of a location is positions, and the names of the types that were tried.
        names = [part for part in problem["loc"] if str(part).isidentifier() and part != "body"]
        place = ".".join(names)
        lines.append(f"{place or 'the request'}: {problem['msg'].removeprefix('Value error, ')}")
    return "; ".join(lines)


def parse_request(fields: Any) -> JobRequest:
    try:
        return JobRequest.model_validate(fields)
    except ValidationError as error:
        raise InputError(describe_invalid(error.errors())) from error
