"""Files in formats that no library here writes, from their specifications."""

import struct

import numpy as np

HEADER = 6144
STEP = 10 / 32768


def write_abf(path, channels, *, header=HEADER, period=100.0, fields=()):
    """An ABF 1 file. `channels` maps (name, unit) to sweeps by samples; `fields` adds to it."""
    values = np.stack(list(channels.values()), axis=-1)
    sweeps, count, width = values.shape
    scales = 9 / np.abs(values).max(axis=(0, 1))
    data = bytearray(header)
    entries = [
        (0, "4sfhih", b"ABF ", 1.8, 5, values.size, 0),
        (16, "iii", sweeps, 20240301, 3600),
        (40, "i", header // 512),
        (120, "hf", width, period / width),
        (138, "i", count * width),
        (244, "ffii", 10, 10, 32768, 32768),
        (378, "32h", *range(16), *range(16)),
    ]
    for k, (name, unit) in enumerate(channels):
        entries += [(442 + 10 * k, "10s", name.encode()), (602 + 8 * k, "8s", unit.encode())]
        entries += [(730 + 4 * k, "f", 1), (922 + 4 * k, "f", scales[k]), (1050 + 4 * k, "f", 1)]
    for offset, layout, *items in [*entries, *fields]:
        struct.pack_into(f"<{layout}", data, offset, *items)
    path.write_bytes(data + np.round(values * scales / STEP).astype("<i2").tobytes())
    return path


def wave(name, samples, unit, step=1e-4, axis="s", order="<"):
    """The bytes of an Igor binary wave of version 5, in double precision."""
    samples = np.asarray(samples, f"{order}f8")
    head = bytearray(384)
    struct.pack_into(f"{order}hhi", head, 0, 5, 0, 320 + samples.nbytes)
    struct.pack_into(f"{order}IIih", head, 68, 86400, 86400, samples.size, 4)
    struct.pack_into("32s", head, 92, name.encode())
    struct.pack_into(f"{order}4i", head, 132, *samples.shape, *[0] * (4 - samples.ndim))
    struct.pack_into(f"{order}d", head, 148, step)
    struct.pack_into("4s4s", head, 212, unit.encode(), axis.encode())
    return bytes(head) + samples.tobytes(order="F")


def write_edr(path, voltage, current):
    """A WinEDR file of volts and amperes at 10 kHz."""
    fields = {"NC": 2, "NP": 2 * len(voltage), "NBH": 2048, "AD": 10, "ADCMAX": 32767, "DT": 1e-4}
    for k, (name, unit, gain) in enumerate([("Vm", "mV", 0.05), ("Im", "pA", 0.01)]):
        fields |= {f"YN{k}": name, f"YU{k}": unit, f"YCF{k}": gain, f"YO{k}": k}
        fields |= {f"YAG{k}": 1, f"YZ{k}": 0}
    header = "".join(f"{key}={value}\r\n" for key, value in fields.items()).encode()
    counts = np.round(np.transpose([voltage, current]) * [1e3 * 0.05, 1e12 * 0.01] * 3276.8).astype(
        "<i2"
    )
    path.write_bytes(header.ljust(2048, b"\0") + counts.tobytes())


def record(size, *entries, order="<"):
    """`size` bytes with each entry's values at its offset."""
    data = bytearray(size)
    for offset, layout, *items in entries:
        struct.pack_into(order + layout, data, offset, *items)
    return bytes(data)


def write_wcp(path, sweeps, lines=b"RTIME=21/11/2014 14:18:28\r\n", rejected=()):
    """A WinWCP file of volts and amperes at 10 kHz, with a record every two seconds."""
    count = len(sweeps[0][0])
    sectors = -(-4 * count // 512)
    fields = {"VER": 9, "NC": 2, "NR": len(sweeps), "NBH": 1024, "NBA": 2, "NBD": sectors}
    fields |= {"NP": count, "ADCMAX": 32767}
    for k, (name, unit, gain) in enumerate([("Vm", "mV", 0.05), ("Im", "pA", 0.01)]):
        fields |= {f"YN{k}": name, f"YU{k}": unit, f"YG{k}": gain, f"YO{k}": k}
    text = "".join(f"{key}={value}\r\n" for key, value in fields.items()).encode()
    content = (lines + text).ljust(1024, b"\0")
    for k, pair in enumerate(sweeps):
        counts = np.round(np.transpose(pair) * [1e3 * 0.05, 1e12 * 0.01] * 3276.7).astype("<i2")
        status = b"REJECTED" if k in rejected else b"ACCEPTED"
        content += record(1024, (0, "8s4s", status, b"TEST"), (16, "4f", 2 * k, 1e-4, 10, 10))
        content += counts.tobytes().ljust(512 * sectors, b"\0")
    path.write_bytes(content)
    return path


def write_spike2(path, voltage, current):
    """A Spike2 file of version 6 at 10 kHz, from 1 March 2024 at 14:30:15."""
    clock = (44, "d6BH", 1e-6, 0, 15, 30, 14, 1, 3, 2024)
    head, blocks = record(512, (0, "h", 6), (20, "h", 100), (30, "h", 2), clock), b""
    for name, unit, samples in (b"Vm", b"mV", voltage * 1e3), (b"Im", b"pA", current * 1e12):
        place = 512 + 2 * 140 + len(blocks)
        entries = [(6, "iih", place, place, 1), (102, "i", 1), (108, "10p", name), (122, "B", 9)]
        head += record(140, *entries, (132, "6p", unit))
        blocks += record(20, (0, "4i2h", -1, -1, 0, len(samples) - 1, 0, len(samples)))
        blocks += samples.astype("<f4").tobytes()
    path.write_bytes(head + blocks)
    return path


def heka_segment(duration, level=0.0, shape=0, increment=0.0, order=0, factor=1.0):
    """A segment of PatchMaster's pulse generator, in seconds and in nanoamperes or volts."""
    levels = (8, "d", level), (20, "dd", factor, increment)
    return [(4, "3B", shape, 1, order), *levels, (36, "d", duration), (48, "d", 1)]


def write_heka(
    path, groups, segments=(), *, mode=4, order="<", trace=(), channel=(), block=0, states=None
):
    """A PatchMaster bundle at 10 kHz, with a sweep every two seconds from 1 March 2024, 14:30.

    `groups` maps labels to protocols, and those to sweeps, each a mapping of units to samples.
    `trace` and `channel` add to those records, and `block` is the samples that stand together.
    `states` maps each protocol to its amplifier's mode and junction potential in volts.
    """
    states = states or {}
    data, seconds = bytearray(256), 3_792_148_200 + 1_580_947_200

    def node(size, entries, children=()):
        count = struct.pack(f"{order}i", len(children))
        return record(size, *entries, order=order) + count + b"".join(children)

    def tree(sizes, root):
        head = struct.pack(f"{order}{1 + len(sizes)}i", len(sizes), *sizes)
        return (b"eerT" if order == "<" else b"Tree") + head + root

    def samples(unit, values):
        stored, start = np.asarray(values, f"{order}f8"), len(data)
        for first in range(0, len(stored), block or len(stored)):
            data.extend(stored[first : first + (block or len(stored))].tobytes() + bytes(block))
        kind = (order == "<") | (16 if unit == "V" else 8)
        entries = [(4, "32s", f"{unit}mon".encode()), (40, "ii", start, len(stored))]
        entries += [(64, "H", kind), (68, "3B", mode, 1, 3), (72, "d", 1), (104, "d", 1e-4)]
        entries += [(96, "8s", unit.encode()), (216, "i", 1), (292, "ii", 8 * block, 9 * block)]
        return node(424, [*entries, *trace])

    def sweep(k, traces):
        nonlocal seconds
        entries, seconds = [(40, "iid", 1, k + 1, seconds)], seconds + 2
        return node(160, entries, [samples(*one) for one in traces.items()])

    def series(label, sweeps):
        children = [sweep(*one) for one in enumerate(sweeps)]
        number = list(states).index(label) + 1 if states else 0
        return node(136, [(4, "32s", label.encode()), (128, "i", number)], children)

    def amplifier(clamp, junction):
        state = [(112, "8s", b"EPC_v9"), (112 + 136, "d", junction), (112 + 237, "B", clamp)]
        return node(16, [], [node(560, state)])

    cells = [
        node(128, [(4, "32s", label.encode())], [series(*one) for one in protocols.items()])
        for label, protocols in groups.items()
    ]
    most = max(len(sweeps) for protocols in groups.values() for sweeps in protocols.values())
    output = [(30, "B", 1), (40, "8s", b"A" if mode == 4 else b"V"), (76, "H", 3), *channel]
    outputs = [node(400, output, [node(80, one) for one in segments])]
    trees = {
        b".pul": tree([544, 128, 136, 160, 424], node(544, [], cells)),
        b".pgf": tree([40, 280, 400, 80], node(40, [], [node(280, [(144, "i", most)], outputs)])),
    }
    if states:
        root = node(80, [], [amplifier(*state) for state in states.values()])
        trees[b".amp"] = tree([80, 16, 560], root)
    entries = [(0, "8s", b"DAT2"), (52, "B", order == "<")]
    for k, (suffix, content) in enumerate(trees.items()):
        entries.append((64 + 16 * k, "ii8s", len(data), len(content), suffix))
        data += content
    path.write_bytes(record(256, *entries, order=order) + data[256:])
    return path
