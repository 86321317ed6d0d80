"""The command ``nwbcomp stimulus``."""

import inspect
from pathlib import Path
from typing import Annotated, Any

import typer

from nwbcomp.cli.options import Json, Overwrite, quantity, wrong_call
from nwbcomp.cli.terminal import print_json, printable, say, warn
from nwbcomp.core.errors import InputError
from nwbcomp.core.version import __version__

_KINDS = (
    "white-noise",
    "ornstein-uhlenbeck",
    "two-timescale-noise",
    "current-a",
    "current-b",
    "multisine",
    "chirp",
    "pulses",
    "step",
)
_SHORT_NAMES = {"white": "white-noise", "ou": "ornstein-uhlenbeck", "multi-sine": "multisine"}
_NOT_OF_THE_CURRENT = ("kind", "output", "overwrite", "as_json")
_LARGE_PA = 2e4  # Few cells survive a larger current, so it causes a warning.
_LARGEST_PA = 1e6  # No patch amplifier gives more, so a larger current has the wrong unit.


def _option(text: str, *names: str, metavar: str = "VALUE") -> Any:
    return typer.Option(
        *names, help=text, metavar=metavar, show_default=False, rich_help_panel="Shape"
    )


def stimulus(
    context: typer.Context,
    kind: Annotated[
        str, typer.Argument(metavar="KIND", help=f"The stimulus: {', '.join(_KINDS)}.")
    ],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="The .atf, .csv or .nwb file to write. The default is KIND.atf.",
            show_default=False,
            readable=False,
        ),
    ] = None,
    duration: Annotated[
        str, typer.Option(metavar="TIME", help="The duration of one sweep.")
    ] = "6s",
    rate: Annotated[str, typer.Option(metavar="FREQUENCY", help="The sampling rate.")] = "20kHz",
    seed: Annotated[
        int, typer.Option(min=0, help="The random seed. The same seed gives the same current.")
    ] = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
    holding: Annotated[
        str | None, _option("The holding current, or the mean of the noise.", "--holding", "--mean")
    ] = None,
    amplitude: Annotated[
        str | None,
        _option("The amplitude of a step, pulse, sine wave, white noise or synaptic current."),
    ] = None,
    std: Annotated[
        str | None, _option("The standard deviation of the noise (ornstein-uhlenbeck, current-a).")
    ] = None,
    time_constant: Annotated[
        str | None, _option("The time constant of the noise (ornstein-uhlenbeck).")
    ] = None,
    silence: Annotated[
        str | None, _option("The time without noise at the end (white-noise).")
    ] = None,
    fast_std: Annotated[
        str | None, _option("The SD of the fast noise (two-timescale-noise).")
    ] = None,
    slow_std: Annotated[
        str | None, _option("The SD of the slow noise (two-timescale-noise).")
    ] = None,
    fast_time: Annotated[
        str | None, _option("The fast time constant (two-timescale-noise).")
    ] = None,
    slow_time: Annotated[
        str | None, _option("The slow time constant (two-timescale-noise).")
    ] = None,
    synchrony: Annotated[
        int | None,
        _option("The number of synapses in each synchronous event (current-b).", metavar="N"),
    ] = None,
    event_rate: Annotated[
        str | None, _option("The rate of synchronous events (current-b).")
    ] = None,
    input_rate: Annotated[
        str | None, _option("The rate of the excitatory inputs (current-b).")
    ] = None,
    lowest: Annotated[str | None, _option("The lowest frequency of a chirp or multisine.")] = None,
    highest: Annotated[
        str | None, _option("The highest frequency of a chirp or multisine.")
    ] = None,
    exponential: Annotated[
        bool, _option("Let a chirp's frequency rise exponentially.", "--exponential")
    ] = False,
    count: Annotated[
        int | None, _option("The number of frequencies in a multisine.", metavar="N")
    ] = None,
    settling: Annotated[
        str | None, _option("The time at the holding current before a multisine starts.")
    ] = None,
    start: Annotated[str | None, _option("The start time of the step or the first pulse.")] = None,
    stop: Annotated[str | None, _option("The end time of the step.")] = None,
    width: Annotated[str | None, _option("The duration of each pulse.")] = None,
    period: Annotated[
        str | None, _option("The time from the start of one pulse to the next.")
    ] = None,
) -> None:
    """Write a stimulus current to play on a rig.

    Give values with their units, as in `nwbcomp stimulus white-noise --amplitude 0.5nA --duration
    5s -o noise.atf`. A multisine is written as two sweeps of opposite sign.
    """
    kind = _known(kind)
    from nwbcomp import simulation
    from nwbcomp.io.stimuli import write_stimulus
    from nwbcomp.pipeline.outputs import Claim, writing

    make = getattr(simulation, kind.replace("-", "_"))
    output = output or Path(f"{kind}.atf")
    settings = _settings(kind, make, context.params)
    description = ", ".join(
        [f"{kind} from nwbcomp {__version__}", *(f"{k} {v}" for k, v in _texts(settings).items())]
    )
    with wrong_call():
        runs = [make(**settings)]
        if kind == "multisine":
            runs.append(make(**settings, inverted=True))
        low, high = min(float(run.min()) for run in runs), max(float(run.max()) for run in runs)
        peak = max(-low, high)
        if peak > _LARGEST_PA:
            raise InputError(f"The current would reach {peak / 1e3:.3g} nA. Check the units.")
        with writing(output, Claim("stimulus", overwrite)) as draft:
            write_stimulus(draft, runs, description)
    if peak > _LARGE_PA:
        warn(f"The current reaches {peak / 1e3:.3g} nA, which few cells survive. Check the units.")
    if as_json:
        summary = {"kind": kind, "output": output, "sweeps": len(runs), "samples": len(runs[0])}
        print_json({**summary, "lowest_pA": low, "highest_pA": high, "settings": _texts(settings)})
    else:
        say(description)
        sweeps = "2 sweeps" if runs[1:] else "1 sweep"
        say(f"Wrote {output}: {sweeps} of {len(runs[0])} samples, from {low:.1f} to {high:.1f} pA.")


def _known(kind: str) -> str:
    name = kind.lower().replace("_", "-")
    name = _SHORT_NAMES.get(name, name)
    if name not in _KINDS:
        message = f"There is no stimulus {kind!r}. Choose one of: {', '.join(_KINDS)}."
        raise typer.BadParameter(printable(message), param_hint="KIND")
    return name


def _settings(kind: str, make: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments for `make`: its defaults, updated with the options that were given."""
    settings = {name: p.default for name, p in inspect.signature(make).parameters.items()}
    settings.pop("inverted", None)
    for name, value in options.items():
        if name in _NOT_OF_THE_CURRENT or value is None or value is False:
            continue
        flag = _flag(name)
        name = "mean" if name == "holding" and "mean" in settings else name
        if name in settings:
            settings[name] = quantity(value, flag) if isinstance(value, str) else value
        elif name != "seed":
            taken = ", ".join(map(_flag, settings))
            raise typer.BadParameter(
                f"The stimulus {kind} does not accept {flag}. It accepts {taken}."
            )
    return settings


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _texts(settings: dict[str, Any]) -> dict[str, str]:
    """Return the settings that have a value, as they would be typed on the command line."""
    import quantities as pq

    from nwbcomp.core.units import scale_to

    def text(value: Any) -> str:
        for unit in (pq.pA, pq.s, pq.Hz) if isinstance(value, pq.Quantity) else ():
            if scale := scale_to(value, unit):
                return f"{float(value.magnitude) * scale:.10g}{unit.dimensionality.string}"
        return str(value)

    return {name: text(value) for name, value in settings.items() if value is not None}
