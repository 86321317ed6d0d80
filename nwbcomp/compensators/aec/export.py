"""An electrode's kernel as text, for acquisition software."""

import quantities as pq

from nwbcomp.compensators.aec.stream import is_causal
from nwbcomp.core.electrode import Electrode
from nwbcomp.core.errors import InputError
from nwbcomp.core.units import parse_unit, scale_to


def kernel_text(electrode: Electrode, unit: str = "ohm", header: bool = True) -> str:
    """Return the kernel as text, with one coefficient on each line.

    The coefficients are ``K[k]`` in ``V_m[n] = V[n] - sum(K[k] * I[n - k])``, from k = 0 on.

    Parameters
    ----------
    electrode : Electrode
        An estimate with one window, whose kernel uses no future current, such as
        ``aec.electrode_``.
    unit : str
        The unit of the coefficients. ``"MOhm"`` suits software that works in mV and nA.
    header : bool
        Whether lines that start with ``#`` give the sampling rate, the unit and any warnings.

    Returns
    -------
    str
        The text of a file, with the coefficients in `unit`.

    Examples
    --------
    >>> from nwbcomp import simulation as sim
    >>> noise = sim.Rig(sim.PassiveCell()).record(sim.white_noise(1 * pq.s))  # Through 30 MOhm.
    >>> text = kernel_text(nwbcomp.AEC().fit(noise.voltage, noise.current).electrode_, "MOhm")
    >>> text.splitlines()[1:4]
    ['# sampling_rate_Hz: 20000', '# unit: MOhm', '# taps: 20']
    >>> round(np.loadtxt(text.splitlines()).sum(), -1).item()
    30.0
    """
    taps = electrode.kernels["drop"].taps[0] / ohms_in(unit)
    if not is_causal(electrode):
        raise InputError(
            "Acquisition software needs a single kernel that uses only the current so far, but "
            "this estimate has several kernels or a kernel that looks ahead. Calibrate with AEC."
        )
    comments = [
        "electrode kernel: V_m[n] = V[n] - sum over k of K[k] * I[n - k], from k = 0",
        f"sampling_rate_Hz: {electrode.rate:.10g}",
        f"unit: {unit.strip()}",
        f"taps: {len(taps)}",
        f"resistance: {taps.sum():.10g}",
        *(f"warning: {' '.join(warning.split())}" for warning in electrode.warnings),
    ]
    lines = [f"# {comment}" for comment in comments if header] + list(map(repr, taps.tolist()))
    return "\n".join(lines) + "\n"


def ohms_in(unit: str) -> float:
    """Return the size of a unit of resistance, in ohms."""
    size = parse_unit(unit)
    if scale_to(size, pq.ohm) is None:
        raise InputError(f"{unit} is not a unit of resistance. Use one such as ohm or MOhm.")
    return float(size)
