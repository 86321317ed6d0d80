"""The command line: parse, call, print."""

import gc

# Imports make many objects and no garbage. At Python's 700, they set off several full collections.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000


def main() -> None:
    """Run the ``nwbcomp`` command."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from nwbcomp.cli.app import app

    try:
        app(prog_name="nwbcomp")
    finally:
        gc.freeze()  # All files are closed, so the collections at exit would only take time.
