"""Damage files at random, and read each under a memory cap: `fuzzing ROUNDS FILE...`."""

import resource
import sys
import warnings
from pathlib import Path

import numpy as np

import l0dist
from l0dist.errors import InputError

WORDS = b"0 -1 1 7 32767 -32768 65536 2147483647 99999999999999999999 1e9 nan 0.001 Zebulon".split()


def with_bad_bytes(content, random, count=30):
    content = bytearray(content)
    for at in random.integers(len(content), size=count):
        content[at] = random.choice([0, 255, random.integers(256)])
    return bytes(content)


def with_bad_line(content, random):
    """A word is changed, or a line is lost or repeated; half the time among the settings."""
    lines = content.split(b"\n")
    row = random.integers(len(lines) if random.random() < 0.5 else 16)
    words = lines[row].split() or [b""]
    words[random.integers(len(words))] = WORDS[random.integers(len(WORDS))]
    lines[row] = [*[b" ".join(words)] * 2, b"", lines[row - 1]][random.integers(4)]
    return with_bad_bytes(b"\n".join(lines), random, count=int(random.random() < 0.2))


def is_refused(path):
    try:
        scan = l0dist.read(path)
        scan.kspace[(0,) * (len(scan.shape) - 1)]
        said, cause = repr(scan.summary()), None
    except InputError as error:
        said, cause = str(error), error
    assert "Zebulon" not in said, said
    assert "\n" not in said, said
    refused = cause is not None
    assert not refused or said.startswith(f"{path}: "), said
    while isinstance(cause, InputError):
        cause = cause.__cause__
    if cause is not None:  # The parser did not notice, and something after it failed.
        raise cause
    return refused


def main(rounds, paths):
    warnings.simplefilter("error")
    assert not any(map(is_refused, paths))
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**29,) * 2)
    for path in paths:
        whole, random, refused = path.read_bytes(), np.random.default_rng(0), 0
        damage = with_bad_line if path.suffix == ".list" else with_bad_bytes
        for _ in range(rounds):
            content = whole
            for _ in range(random.integers(1, 4)):
                content = damage(content, random)
            path.write_bytes(content)
            refused += is_refused(path)
        print(refused)


if __name__ == "__main__":
    main(int(sys.argv[1]), [Path(name) for name in sys.argv[2:]])
