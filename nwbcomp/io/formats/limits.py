"""Limits far above real use, at which a file is refused before memory is allocated for it."""

from nwbcomp.core.errors import FileError

#: This is fourteen hours at 20 kHz.
MOST_SAMPLES_IN_SWEEP = 1_000_000_000
#: This is eleven days at one sweep a second.
MOST_SWEEPS = 1_000_000
#: Deflate compresses a run of zeros about a thousandfold. No recorded voltage comes near that.
MOST_SAMPLES_PER_BYTE = 1_000
#: Any file may declare this many samples, however small it is.
_SAMPLES_ALWAYS_ALLOWED = 20_000_000
_REMEDY = "The file is probably damaged. If it is intact, split it into smaller files."


def check_sweep_length(count: int, name: str) -> None:
    """Refuse a sweep that is too long to be real."""
    if count > MOST_SAMPLES_IN_SWEEP:
        raise FileError(
            f"{name!r} declares {count:,} samples, and the limit for one sweep is "
            f"{MOST_SAMPLES_IN_SWEEP:,}. {_REMEDY}"
        )


def check_sweep_count(count: int) -> None:
    """Refuse a number of sweeps that is too large to be real."""
    if count > MOST_SWEEPS:
        raise FileError(
            f"The file declares {count:,} sweeps, and the limit is {MOST_SWEEPS:,}. {_REMEDY}"
        )


def check_total(count: int, size: int) -> None:
    """Refuse more samples than a file of `size` bytes can hold."""
    if count > max(_SAMPLES_ALWAYS_ALLOWED, MOST_SAMPLES_PER_BYTE * size):
        raise FileError(
            f"The file declares {count:,} samples in {size:,} bytes, and the limit is "
            f"{MOST_SAMPLES_PER_BYTE:,} samples for each byte. {_REMEDY}"
        )
