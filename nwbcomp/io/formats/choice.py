"""Choosing the voltage and current channels: by the user's options, by unit, then by name."""

import re
from dataclasses import dataclass, field, replace

from nwbcomp.core.errors import InputError
from nwbcomp.io.channel import Channel, unit_size
from nwbcomp.io.formats.labels import NO_SIGNAL, is_other_unit, role_of
from nwbcomp.io.formats.source import Frame
from nwbcomp.io.options import ReadOptions
from nwbcomp.io.selection import listing, select

COMMAND = "command"
_WORDS = {"V": "voltage", "A": "current"}


@dataclass
class ChannelChoice:
    """Voltages and the currents that go with them, or why there is nothing to compensate."""

    voltages: list[Channel]
    currents: list[Channel]
    is_command: bool = False
    fault: str | None = None
    warnings: list[str] = field(default_factory=list)


def choose_channels(
    frame: Frame, second: Frame | None, is_table: bool, options: ReadOptions
) -> ChannelChoice:
    """Choose the voltages in `frame`, and the currents in it or in another file's `second`."""
    others = frame.channels if second is None else second.channels
    wants_command = options.current_channel == COMMAND and not any(
        channel.name == COMMAND for channel in others
    )
    named_voltages = _select_named(options.voltage_channel, frame.channels)
    named_currents = [] if wants_command else _select_named(options.current_channel, others)
    # A user who names the clamped cell's voltage overrules the amplifier.
    apart = [] if set(named_voltages) & set(frame.of_other_cell) else frame.of_other_cell
    frame, others = (
        replace(frame, channels=_without(frame.channels, apart)),
        _without(others, apart),
    )
    voltages = named_voltages or _find_likely("V", _without(frame.channels, named_currents))
    currents = named_currents or _find_likely("A", _without(others, voltages))
    choice = ChannelChoice(voltages, [] if wants_command else currents)
    has_commands = (frame.commands or frame.command_fault) and not frame.clamp
    if not choice.currents and second is None and has_commands:
        choice.currents, choice.is_command, choice.fault = frame.commands, True, frame.command_fault
    _complete(choice, frame, second)
    if apart:
        choice.warnings.append(_word_other_cell(apart, named_currents))

    if not choice.voltages:
        choice.fault = _no_voltage(frame, bool(currents))
    elif not choice.currents:
        choice.fault = choice.fault or _no_current(_without(others, choice.voltages), wants_command)
    else:
        _check_clear(choice.voltages, "V", bool(named_voltages), is_table)
        _check_clear(choice.currents, "A", bool(named_currents), is_table)
        if frame.lacks_channels and second is None and not (named_voltages and named_currents):
            _pair_by_number(choice)
        if len(choice.currents) not in (1, len(choice.voltages)) or (
            not is_table and len(choice.currents) != len(choice.voltages)
        ):
            raise InputError(
                f"There are {len(choice.voltages)} voltages and {len(choice.currents)} currents. "
                "Name equally many of each with `voltage_channel=` and `current_channel=`."
            )
    if choice.fault and frame.lacks_channels:
        choice.fault += " Some of the file's signals cannot be read, and `nwbcomp info` says why."
    choice.fault = frame.fault or choice.fault
    return choice


def choose_clamped(frame: Frame, options: ReadOptions) -> list[tuple[Channel | None, Channel]]:
    """Return the command and the current of each electrode in a voltage-clamp frame."""
    named = _select_named(options.current_channel, frame.channels)
    currents = _find_likely("A", frame.channels)
    commands = dict(zip(currents, frame.commands, strict=False))
    return [(commands.get(one), one) for one in named or currents[: max(len(commands), 1)]]


def find_sizes(
    voltage: Channel | None, current: Channel | None, options: ReadOptions, lacks_rate: bool = False
) -> tuple[float, float]:
    """Return the sizes of the two channels' units in volts and amperes, by the user or the file.

    If anything is missing, a single `InputError` asks for all of it.
    """
    sizes, causes, flags = {"V": 1.0, "A": 1.0}, [], []
    for base, channel, example in ("V", voltage, "mV"), ("A", current, "pA"):
        if channel is None:
            continue
        word = _WORDS[base]
        sizes[base] = options.size_of(f"{word}_unit") or unit_size(channel.unit, base) or 0.0
        if not sizes[base]:
            stated = f"is in {channel.unit!r}" if channel.unit else "has no unit"
            causes.append(f"the {word}, {channel.name!r}, {stated}")
            flags.append(f"`{word}_unit=` (such as {example})")
    if lacks_rate:
        causes.append("the file gives no sampling rate")
        flags.append("`rate=` (such as 20kHz)")
    if causes:
        found = ", and ".join(causes)
        raise InputError(f"{found[0].upper()}{found[1:]}. Pass {' and '.join(flags)}.")
    return sizes["V"], sizes["A"]


def _select_named(terms: str | None, channels: list[Channel]) -> list[Channel]:
    if terms is None:
        return []
    spellings = [
        [channel.name for channel in channels],
        *([form.format(c.name, c.unit) for c in channels] for form in ("{} ({})", "{}_{}")),
    ]
    names = next((names for names in spellings if terms in names), spellings[0])
    return [channels[index] for index in select(terms, names, "channel")]


def _find_likely(base: str, channels: list[Channel]) -> list[Channel]:
    """Return the channels in units of `base`, or else unitless ones whose names suggest it."""
    found = [channel for channel in channels if channel.holds(base)]
    if base == "V":
        # An input that is idle, or carries a trigger, is left in plain volts.
        scaled = [channel for channel in found if unit_size(channel.unit, base) != 1]
        found = scaled or found
    return found or [c for c in _unlabelled(channels) if role_of(c.name) == base]


def _complete(choice: ChannelChoice, frame: Frame, second: Frame | None) -> None:
    """Assign unlabelled channels to a role that is still unfilled, if nothing else fits."""
    chosen = choice.voltages + choice.currents
    spare = [c for c in _unlabelled(_without(frame.channels, chosen)) if not role_of(c.name)]
    if second is not None:
        choice.voltages = choice.voltages or spare
        choice.currents = choice.currents or _unlabelled(second.channels)
    elif not chosen and len(spare) == 2:
        choice.voltages, choice.currents = spare[:1], spare[1:]
        choice.warnings.append(
            f"The file does not say which signal is which, so {spare[0].name!r} was taken as the "
            f"voltage and {spare[1].name!r} as the current. If that is wrong, name the voltage "
            "with `voltage_channel=`."
        )
    elif spare and _are_alike(spare) and not choice.voltages and (chosen or len(spare) == 1):
        choice.voltages = spare
    elif spare and choice.voltages and not choice.currents and not choice.fault:
        is_its_match = len(spare) == len(choice.voltages) and _are_alike(spare)
        choice.currents = spare if is_its_match else []


def _pair_by_number(choice: ChannelChoice) -> None:
    """Keep the voltages and currents whose names end in the same number, as one sweep's do."""
    voltages, currents = (_by_number(side) for side in (choice.voltages, choice.currents))
    is_shared = list(currents) == [None]  # A current with no number serves every sweep.
    if is_shared or len({c.name for c in choice.voltages + choice.currents}) <= 2:
        return
    numbers = [n for n, found in voltages.items() if len(found) == len(currents.get(n, ())) == 1]
    if not numbers:
        raise InputError(
            "Some signals cannot be read, so it is unclear which current goes with which voltage. "
            "Name equally many of each with `voltage_channel=` and `current_channel=`."
        )
    paired = [voltages[n][0] for n in numbers], [currents[n][0] for n in numbers]
    if alone := _without(choice.voltages + choice.currents, [*paired[0], *paired[1]]):
        choice.warnings.append(
            f"These signals have no partner, and were left out: {_listing(alone)}."
        )
    choice.voltages, choice.currents = paired


def _by_number(channels: list[Channel]) -> dict[int | None, list[Channel]]:
    found: dict[int | None, list[Channel]] = {}
    for channel in channels:
        numbers = re.findall(r"\d+", channel.name)
        found.setdefault(int(numbers[-1]) if numbers else None, []).append(channel)
    return found


def _word_other_cell(channels: list[Channel], named_currents: list[Channel]) -> str:
    start = f"The amplifier reports that {_listing(channels)} came from a cell in voltage clamp."
    if set(named_currents) & set(channels):
        return f"{start} Check that `current_channel=` names the current that was injected."
    return f"{start} That cell is left out."


def _check_clear(channels: list[Channel], base: str, is_named: bool, is_table: bool) -> None:
    if len(channels) > 1 and not is_named and not (is_table and _are_alike(channels)):
        word = _WORDS[base]
        raise InputError(
            f"{len(channels)} channels could be the {word}: {_listing(channels)}. "
            f"Name one, or a list, with `{word}_channel=`."
        )


def _no_voltage(frame: Frame, has_current: bool) -> str:
    if has_current:
        return (
            f"A current was recorded and no voltage ({_listing(frame.channels)}), so this is "
            "voltage clamp or the current alone, and only current clamp can be compensated. "
            "If a unit is wrong, pass `voltage_channel=` and `voltage_unit=`."
        )
    return (
        f"None of the channels is marked as a voltage: {_listing(frame.channels)}. Name the "
        "voltage and the current with `voltage_channel=` and `current_channel=`."
    )


def _no_current(channels: list[Channel], wants_command: bool) -> str:
    if wants_command:
        return "The file has no protocol that commands a current. Name a recorded channel instead."
    if not (possible := _possible(channels)):
        return "No current was recorded. Give the file that holds it with `current_file=`."
    return (
        f"None of the other channels is marked as a current: {_listing(possible)}. Name the "
        "current with `current_channel=`, or give the file that holds it with `current_file=`."
    )


def _unlabelled(channels: list[Channel]) -> list[Channel]:
    return [c for c in _possible(channels) if not any(map(c.holds, "VA"))]


def _possible(channels: list[Channel]) -> list[Channel]:
    """Return the channels whose unit does not rule out a voltage or a current."""
    return [
        c for c in channels if not (c.unit == NO_SIGNAL or c.holds("s") or is_other_unit(c.unit))
    ]


def _without(channels: list[Channel], taken: list[Channel]) -> list[Channel]:
    excluded = set(taken)
    return [channel for channel in channels if channel not in excluded]


def _are_alike(channels: list[Channel]) -> bool:
    """Return whether the names differ only in their numbers, as in successive sweeps."""
    return len({re.sub(r"[\d\W_]+", "", channel.name).lower() for channel in channels}) == 1


def _listing(channels: list[Channel]) -> str:
    labels = (f"{c.name} ({c.unit})" if c.unit not in ("", NO_SIGNAL) else c.name for c in channels)
    return listing(list(dict.fromkeys(labels)))
