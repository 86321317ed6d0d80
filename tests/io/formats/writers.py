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
