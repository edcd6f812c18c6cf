"""Where the command starts, and how its failures reach the user."""

import io
import os
import sys

from aggregator.cli import stopping
from aggregator.core.errors import InputError


def main() -> None:
    stopping.listen()
    # Matrices here are tiny, and BLAS threads would only fight the workers for cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _run()
    except KeyboardInterrupt:
        sys.exit(130)
    except InputError as error:
        _fail(str(error))
    except MemoryError:
        _fail("out of memory. Use fewer loads, steps or workers.")
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os._exit(1)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # or Python would fail again as it exits
        _fail(f"{error.filename or 'cannot write'}: {error.strerror or error}. Make room, or try elsewhere.")


def _run() -> None:
    try:
        from aggregator.cli.commands import app  # only now, so that an early Ctrl-C is handled too

        app(prog_name="aggregator")
    finally:
        stopping.check()
        sys.stdout.flush()


def _fail(message: str) -> None:
    from aggregator.cli.printing import warn

    warn([message], "Error")
    sys.exit(2)
