"""`l0dist import` and `l0dist info`."""

import json
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Annotated, Any

import typer

from l0dist.cli.notes import inert, say_notes
from l0dist.cli.options import Json, Overwrite
from l0dist.cli.reading import Reading, files_named, reads_scan
from l0dist.errors import InputError

app = typer.Typer()

Input = Annotated[str, typer.Argument(metavar="INPUT", help="A file or zarr store.")]


@app.command("import")
@reads_scan
def import_scan(
    source: Input,
    store: Annotated[str, typer.Argument(metavar="STORE.zarr", help="A folder or s3:// URL.")],
    reading: Reading,
    overwrite: Overwrite = False,
) -> None:
    """Copy a scan into a zarr store with named axes and checksums."""
    from l0dist.mri.survey import survey
    from l0dist.store.overlap import check_apart
    from l0dist.store.publishing import check_destination
    from l0dist.store.reading import read
    from l0dist.store.scans import write_scan

    if PurePath(store).suffix.lower() not in (".zarr", ""):
        raise InputError(f"cannot write {store}: a store's name ends in .zarr")
    check_apart([source, *files_named(reading)], folders=[store])
    check_destination(store, overwrite)
    scan = read(source, **reading)
    say_notes(scan.notes)
    survey(scan)  # Refuse now what could never be reconstructed.
    write_scan(scan, store, overwrite)
    print(f"wrote {store}: {scan.summary()['k-space']}")


@app.command()
@reads_scan
def info(
    source: Input,
    reading: Reading,
    as_json: Json = False,
) -> None:
    """Show how a scan would be read, or how a result was made."""
    from l0dist.formats.infer.variables import NoKspaceError
    from l0dist.store.reading import read

    if found := _record_contents(source):
        facts, rows = found
    else:
        try:
            scan = read(source, **reading)
        except NoKspaceError as error:
            facts, rows = _other_contents(source, str(error))
        else:
            facts, rows = _scan_contents(source, scan)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    for name, text in [("format", facts["format"]), *rows]:
        print(inert(f"{name + ':':17}{text}"))


def _record_contents(source: str) -> tuple[dict[str, Any], list[tuple[str, str]]] | None:
    """Of a result store or a record's file."""
    from l0dist.reconstruction.like import read_record

    record, is_json = {}, source.lower().endswith(".json")
    if is_json:
        record = read_record(source)
    elif "://" in source or Path(source).expanduser().is_dir():
        with suppress(InputError):  # Then it is read as any other file.
            record = read_record(source)
    if "method" not in record:
        return None
    facts = {"format": "l0dist record"} if is_json else _other_contents(source, "")[0]
    notes = record.get("notes") or []
    rows = [
        (name.replace("_", " "), _in_words(value))
        for name, value in record.items()
        if value is not None and name not in ("notes", "geometry", "record_version")
    ]
    return facts | {"notes": notes, "record": record}, rows + [("note", note) for note in notes]


def _in_words(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{name}={_in_words(item)}" for name, item in value.items() if item is not None)
        return ", ".join(pairs) or "none"
    if isinstance(value, list):
        return ",".join(map(_in_words, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _scan_contents(source: str, scan: Any) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    from l0dist.formats.infer.spectrum import sampled_share
    from l0dist.store.reading import format_of

    share = sampled_share(scan)
    facts = {
        "format": format_of(source),
        "axes": scan.axes,
        "shape": scan.shape,
        "dtype": str(scan.kspace.dtype),
        "coils": scan.coils,
        "sampled": share,
        "image": scan.image_sizes,
        "voxel_size": scan.voxel_size,
        "notes": scan.notes,
    }
    rows = [row for row in scan.summary().items() if row[0] != "notes"]
    if scan.trajectory is None and share:
        rows.insert(1, ("sampled", f"{share:.1%} (acceleration {1 / share:.2f})"))
    return facts, rows + [("note", note) for note in scan.notes]


def _other_contents(source: str, cause: str) -> tuple[dict[str, Any], list[tuple[str, str]]]:
    from l0dist.store.reading import contents_of

    contents = contents_of(source)
    arrays = {
        name: {"shape": array.shape, "dtype": str(array.dtype)}
        for name, array in contents.arrays.items()
    }
    note = cause.removeprefix(f"{source}: ")
    return {"format": contents.kind, "arrays": arrays, "notes": [note]}, [("note", note)]
