"""`l0dist serve`: the job service."""

from pathlib import Path
from typing import Annotated

import typer

from l0dist.cli import options

app = typer.Typer()


@app.command()
def serve(
    workspace: Annotated[Path, typer.Argument(help="The folder for the queue and the results.")],
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="By default the last one, or any free one.")
    ] = None,
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    data_root: Annotated[
        list[Path] | None, typer.Option(help="A folder that jobs may read. May be repeated.")
    ] = None,
    workers: options.Workers = None,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    tls_ca_file: options.TlsCaFile = None,
    tls_cert: options.TlsCert = None,
    tls_key: options.TlsKey = None,
    https_cert: Annotated[
        Path | None, options.existing_file("Serve HTTPS with this certificate.")
    ] = None,
    https_key: Annotated[Path | None, options.existing_file("The key of that certificate.")] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Allow traffic without TLS beyond loopback.")
    ] = False,
    max_queued: Annotated[int, typer.Option(min=1, help="The most jobs that may wait.")] = 100_000,
    max_upload: Annotated[str, typer.Option(help="The largest upload.")] = "16GB",
    drain_seconds: Annotated[
        float, typer.Option(min=0, help="How long running jobs may go on after SIGTERM.")
    ] = 5.0,
) -> None:
    """Run the job service: a durable queue, an HTTP API, a status page and a Dask cluster."""
    import logging

    from l0dist.cluster.machine import parse_memory
    from l0dist.service import server
    from l0dist.service.http.network import Network

    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.getLogger("l0dist").addHandler(handler)
    logging.getLogger("l0dist").setLevel(logging.INFO)
    network = Network(
        host=host,
        port=port,
        https_cert=https_cert,
        https_key=https_key,
        scheduler=scheduler,
        tls_ca_file=tls_ca_file,
        tls_cert=tls_cert,
        tls_key=tls_key,
        insecure=insecure,
    )
    server.serve(
        server.Configuration(
            workspace=workspace,
            network=network,
            data_roots=data_root or [],
            workers=workers,
            memory_limit=parse_memory(memory_limit),
            max_queued=max_queued,
            max_upload=parse_memory(max_upload) or 0,
            drain_seconds=drain_seconds,
        )
    )
