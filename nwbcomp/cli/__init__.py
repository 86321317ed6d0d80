"""The command line: parse, call, print."""


def main() -> None:
    """Run the ``nwbcomp`` command."""
    from nwbcomp.cli.app import app

    app(prog_name="nwbcomp")
