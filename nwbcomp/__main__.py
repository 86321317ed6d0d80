"""``python -m nwbcomp`` is the ``nwbcomp`` command."""

from nwbcomp.cli import main

if __name__ == "__main__":
    main()
