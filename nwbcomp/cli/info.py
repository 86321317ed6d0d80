"""The command ``nwbcomp info``, which shows a file as the other commands would read it."""

from typing import Annotated, Any

import typer

from nwbcomp.cli.options import Json, naming
from nwbcomp.cli.reading import reading_options
from nwbcomp.cli.terminal import print_json, print_table, say, warn

_MOST_CHANNELS = 16  # A text file with many columns would fill the screen with their names.


def info(
    context: typer.Context,
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="A recording in any format, or an NWB file's URL.")
    ],
    as_json: Json = False,
) -> None:
    """List a file's sweeps, whether each can be compensated, and any stored results.

    This command takes the same reading flags as the others, so you can use it to try them out.
    """
    reading = reading_options(context)
    from nwbcomp.pipeline.contents import describe_file

    with naming(file) as path:
        contents = describe_file(path, reading)
    if as_json:
        print_json(contents)
        return
    _print_file(contents)
    _print_sweeps(contents["sweeps"])
    _print_stored(contents["runs"], contents["analyses"])
    for warning in contents["warnings"]:
        warn(warning)


def _print_file(contents: dict[str, Any]) -> None:
    sweeps, channels = contents["sweeps"], contents["channels"]
    usable = sum(sweep["reason"] is None for sweep in sweeps)
    say(f"{contents['input']}: {contents['format']}, {usable} of {len(sweeps)} sweeps usable")
    if contents["session_start_time"]:
        say(f"Session start: {contents['session_start_time']}")
    if protocols := dict.fromkeys(sweep["protocol"] for sweep in sweeps if sweep["protocol"]):
        say(f"Protocols: {', '.join(protocols)}")
    # The series of an NWB file matter only to a user who has to pair them manually.
    if not (contents["format"].startswith("NWB") and usable):
        listed = [
            f"{number} {channel['name']}" + (f" ({channel['unit']})" if channel["unit"] else "")
            for number, channel in enumerate(channels[:_MOST_CHANNELS])
        ]
        more = len(channels) - len(listed)
        say(f"Channels: {', '.join(listed)}" + (f" and {more} more" if more else ""))
    say()


def _print_sweeps(sweeps: list[dict[str, Any]]) -> None:
    remarks: dict[str, int] = {}
    rows = []
    for sweep in sweeps:
        texts = [sweep["reason"]] if sweep["reason"] else sweep["warnings"]
        marks = "".join(f" [{remarks.setdefault(text, len(remarks) + 1)}]" for text in texts)
        rows.append(
            {
                "#": sweep["index"],
                "Sweep": sweep["name"],
                "Electrode": sweep["electrode"],
                "Start (s)": _format_number(sweep["start_s"], ".6g"),
                "Length (s)": _format_number(sweep["duration_s"], ".4g"),
                "Rate (kHz)": _format_number(sweep["rate_Hz"] / 1e3, ".6g"),
                "Voltage (mV)": _span(sweep["voltage_mV"]),
                "Current (pA)": _span(sweep["current_pA"]),
                "Bridge (MOhm)": _format_number(sweep["bridge_balance_MOhm"], ".4g"),
                "Bias (pA)": _format_number(sweep["bias_current_pA"], ".4g"),
                "Status": sweep["status"] + marks,
            }
        )
    headers = [header for header in rows[0] if any(row[header] != "" for row in rows)]
    print_table(headers, [[row[header] for header in headers] for row in rows])
    if remarks:
        say()
    for text, number in remarks.items():
        say(f"[{number}] {text}")


def _print_stored(runs: list[dict[str, Any]], analyses: list[dict[str, Any]]) -> None:
    if runs:
        rows = []
        for run in runs:
            share = f"{run['compensated']} of {run['compensated'] + run['skipped']}"
            ohms = _span(run["resistance_MOhm"])
            rows.append([run["name"], run["method"], share, ohms, run["created"]])
        say()
        print_table(["Stored run", "Method", "Compensated", "Resistance (MOhm)", "Created"], rows)
    if analyses:
        rows = [[one["name"], one["kind"], one["run"], one["created"]] for one in analyses]
        say()
        print_table(["Stored analysis", "Analysis", "Based on run", "Created"], rows)


def _format_number(value: float | None, form: str) -> str:
    return "" if value is None or value != value else format(value, form)


def _span(ends: list[float] | None) -> str:
    return " to ".join(dict.fromkeys(_format_number(end, ".4g") for end in ends or []))
