"""How often the independent checks flag a right compensation, and one that is a quarter off."""

import warnings
from dataclasses import replace

import nwbcomp
from benchmarks.rigs import KINDS, random_recording
from benchmarks.tables import print_header, print_row
from nwbcomp.analysis import assess
from nwbcomp.core.electrode import Kernel, Parameter
from nwbcomp.core.result import Compensation

SEEDS, FACTORS = range(200, 210), (1.0, 0.75, 1.25)


def mistuned(result, factor):
    """`result` with `factor` times the drop subtracted, and without its method's warnings."""
    electrode, drop = result.electrode, result.electrode.kernels["drop"]
    electrode = replace(
        electrode,
        kernels={"drop": Kernel(drop.taps * factor, drop.lead)},
        parameters={"resistance": Parameter(electrode.resistance * factor, "ohms")},
        warnings=(),
    )
    voltage = result.raw - (result.raw - result.voltage) * factor
    return Compensation(voltage, result.raw, result.current, electrode, result.recipe)


def main():
    warnings.simplefilter("ignore", nwbcomp.NwbcompWarning)
    title = f"Sweeps that the checks flag, of {len(SEEDS)}"
    print_header(title, "Case", "As compensated", "25% too little", "25% too much")
    for kind in KINDS:
        recordings = [random_recording(kind, seed)[1] for seed in SEEDS]
        results = [nwbcomp.compensate(one.voltage, one.current) for one in recordings]
        flagged = [sum(assess(mistuned(r, f)).verdict != "good" for r in results) for f in FACTORS]
        print_row(kind, *flagged)


if __name__ == "__main__":
    main()
