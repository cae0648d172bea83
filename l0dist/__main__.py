"""The `l0dist` command as a process of its own."""

import atexit
import os
import sys
from contextlib import suppress


def main() -> None:
    """Run the command. After a success, skip the tearing down of modules: a tenth of a slice."""
    # Registered before any library is imported, so that all their handlers run before it.
    atexit.register(_exit_at_once)
    succeeded = False
    try:
        from l0dist.cli import main as command

        command.main()
    except SystemExit as ending:
        succeeded = not ending.code
        raise
    finally:
        if not succeeded:
            atexit.unregister(_exit_at_once)


def _exit_at_once() -> None:
    with suppress(OSError, ValueError):  # Output that was not delivered is Python's to report.
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()
        os._exit(0)


if __name__ == "__main__":
    main()
