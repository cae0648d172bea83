"""Run the manual's commands and examples twice: `python docs/run_examples.py [PAGE.md ...]`.

Each page runs in an empty folder, so its examples must make their own input. The second time,
a command may refuse to replace its output, and must then succeed with --overwrite.

A comment on the line before a block changes how it is run:

    <!-- not run: why -->     it needs root, or another machine
    <!-- stays running -->    each command is a server, which lasts until the page is done
    <!-- samples: NAME=PATH ... -->    these files come from L0DIST_SAMPLE_DATA
"""

import os
import re
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

_BLOCK = re.compile(r"^(?:<!-- ([^\n]*) -->\n)?```(sh|python)\n(.*?)^```", re.M | re.S)
_OVERWRITE_IF_ASKED = """
l0dist() {
    command l0dist "$@" >.stdout 2>.stderr && cat .stdout && return
    cat .stdout .stderr >&2
    grep -q -e --overwrite .stdout .stderr && command l0dist "$@" --overwrite
}
"""
_ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "OMP_NUM_THREADS": "1",
}


class Block(NamedTuple):
    comment: str
    language: str
    code: str

    @property
    def commands(self) -> list[str]:
        return [line for line in self.code.replace("\\\n", " ").splitlines() if line.strip()]


def blocks_of(page: Path) -> list[Block]:
    """A page's examples. Python that imports nothing continues the block before it."""
    blocks: list[Block] = []
    for block in map(Block._make, _BLOCK.findall(page.read_text())):
        if block.language == "python" and "import " not in block.code:
            before = blocks.pop()
            block = before._replace(code=before.code + block.code)
        blocks.append(block)
    return blocks


def failures(page: Path) -> Iterator[str]:
    """The code and output of each example that fails."""
    with tempfile.TemporaryDirectory() as name, ExitStack() as servers:
        folder = Path(name)
        (folder / "deploy").symlink_to(ROOT / "deploy")
        for again in range(2):
            for block in blocks_of(page):
                if block.comment.startswith("not run") or not _link_samples(block, folder):
                    continue
                if block.comment == "stays running":
                    _serve(block.commands, folder, servers)
                    continue
                if "--workspace workspace" in block.code:
                    _serve(["l0dist serve workspace"], folder, servers)
                if (done := _run(block, folder, bool(again))).returncode:
                    yield f"{page.name}, run {again + 1}:\n{block.code}\n{done.stderr[-2000:]}"


def _run(block: Block, folder: Path, again: bool) -> subprocess.CompletedProcess[str]:
    if block.language == "python":
        (folder / "example.py").write_text(block.code)
        command = [sys.executable, "example.py"]
    else:
        command = ["bash", "-ec", _OVERWRITE_IF_ASKED * again + block.code]
    return subprocess.run(command, cwd=folder, env=_ENVIRONMENT, capture_output=True, text=True)


def _link_samples(block: Block, folder: Path) -> bool:
    if not block.comment.startswith("samples:"):
        return True
    if not (samples := os.environ.get("L0DIST_SAMPLE_DATA")):
        print(f"skipped, since L0DIST_SAMPLE_DATA is not set:\n{block.code}")
        return False
    for name, path in (pair.split("=") for pair in block.comment.split()[1:]):
        with suppress(FileExistsError):
            (folder / name).symlink_to(Path(samples, path).resolve(strict=True))
    return True


def _serve(commands: list[str], folder: Path, servers: ExitStack) -> None:
    """Start commands of which one serves `workspace`, unless that is being served."""
    connection = folder / "workspace/connection.json"
    if connection.exists():
        return
    with socket.create_server(("127.0.0.1", 0)) as probe:  # Dask's usual port may be another's.
        port = str(probe.getsockname()[1])
    log = servers.enter_context((folder / "servers.log").open("w"))
    for command in commands:
        shell = ["bash", "-c", "exec " + command.replace("8786", port)]
        process = subprocess.Popen(
            shell, cwd=folder, env=_ENVIRONMENT, stdout=log, stderr=log, start_new_session=True
        )
        servers.callback(_stop, process)
    deadline = time.monotonic() + 120
    while not connection.exists():
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError(f"the service did not start: {Path(log.name).read_text()}")
        time.sleep(0.1)


def _stop(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


if __name__ == "__main__":
    failed = False
    for page in map(Path, sys.argv[1:] or PAGES):
        found = list(failures(page))
        print(*found, f"{page.name}: {len(found)} failed", sep="\n", flush=True)
        failed |= bool(found)
    sys.exit(failed)
