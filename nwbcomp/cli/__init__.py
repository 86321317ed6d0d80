"""The command line. Each command parses its flags, calls one function and prints the result."""

import gc

# Imports create many objects and no garbage. With Python's default threshold of 700, they would
# trigger several full garbage collections.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000


def main() -> None:
    """Run the ``nwbcomp`` command."""
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    from nwbcomp.cli.app import app

    try:
        app(prog_name="nwbcomp")
    finally:
        gc.freeze()  # All files are closed, so the collections at exit would only take time.
