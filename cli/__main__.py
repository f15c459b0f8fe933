"""Starts the command. Loading is most of a short run, and a swarm pays for it once per agent."""

import gc
import os
import sys
from contextlib import nullcontext

INTERRUPTED = 130

_OBJECTS_PER_COLLECTION = 20_000  # Each datagram makes a few, and hardly any form cycles.


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # unused, but its threads spin as it loads
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # It would search every package.
    gc.disable()  # nothing that is loaded is garbage
    try:
        from mergecast.cli.exits import was_stopped
        from mergecast.cli.main import app_for, is_long_running, run
        from mergecast.cli.output import dispensable

        app_for(sys.argv[1:])  # loads the command's modules
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    gc.freeze()
    gc.set_threshold(_OBJECTS_PER_COLLECTION)
    gc.enable()
    with dispensable(was_stopped) if is_long_running(sys.argv[1:]) else nullcontext():
        code = run(sys.argv[1:])
    sys.exit(code)


if __name__ == "__main__":
    main()
