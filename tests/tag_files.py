"""Writers of each format of time tags, from the makers' descriptions, and light to fill them."""

import struct
from pathlib import Path

import numpy as np

HYDRAHARP_T2, HYDRAHARP_T3, PICOHARP_T2 = 0x01010204, 0x01010304, 0x00010203


def ptu_header(record_type, count, coarse_ps=1.0, fine_ps=1.0):
    values = {
        "Measurement_Mode": record_type >> 8 & 3,
        "TTResultFormat_TTTRRecType": record_type,
        "TTResultFormat_BitsPerRecord": 32,
        "TTResult_NumberOfRecords": count,
        "MeasDesc_GlobalResolution": coarse_ps * 1e-12,
        "MeasDesc_Resolution": fine_ps * 1e-12,
    }
    tags = [
        struct.pack("<32siIq", name.encode(), -1, 0x10000008, value)
        if isinstance(value, int)
        else struct.pack("<32siId", name.encode(), -1, 0x20000008, value)
        for name, value in values.items()
    ]
    end = struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0)
    return b"PQTTTR\0\0" + b"1.0.00\0\0" + b"".join(tags) + end


def with_overflows(words, wraps, before=0):
    """HydraHarp records, with one more that says how often the clock wrapped in between."""
    steps = np.diff(wraps, prepend=before)
    return np.insert(words, np.flatnonzero(steps), 0xFE000000 | steps[steps > 0]).astype("<u4")


def t2_records(times_ps, channels, wraps_before=0):
    """Channel 64 sets the top bit alone, which stands for the sync input."""
    words = channels.astype(np.int64) << 25 | times_ps % 2**25
    return with_overflows(words, times_ps >> 25, wraps_before)


def ptu(times_ps, channels):
    records = t2_records(times_ps, channels)
    return ptu_header(HYDRAHARP_T2, len(records)) + records.tobytes()


def qutag(times_ps, channels):
    records = b"".join(map(struct.Struct("<qH").pack, times_ps.tolist(), channels.tolist()))
    return b"\x87\xb3\x91\xfa" + bytes(36) + records


def tdc1(times_ps, channels):
    return (
        (times_ps // 2000 % 2**27 << 5 | 1 << channels.astype(np.int64) - 1).astype("<u4").tobytes()
    )


def text(times_ps, channels):
    rows = (f"{channel},{time}\n" for channel, time in zip(channels, times_ps, strict=True))
    return ("channel,time_ps\n" + "".join(rows)).encode()


def npy(times_ps, channels):
    np.save("draft.npy", np.rec.fromarrays([channels, times_ps], names="channel,time_ps"))
    return Path("draft.npy").read_bytes()


def merged(by_channel):
    times = np.concatenate(list(by_channel.values())).round().astype(np.int64)
    channels = np.repeat(list(by_channel), [len(part) for part in by_channel.values()])
    order = times.argsort(kind="stable")
    return times[order], channels[order].astype(np.uint8)


def poisson(rng, count, rate_hz):
    return rng.exponential(1e12 / rate_hz, count).cumsum()


def pairs_within(a_ps, b_ps, delay_ps, half_ps):
    later = b_ps.searchsorted(a_ps + delay_ps + half_ps, "right")
    return int((later - b_ps.searchsorted(a_ps + delay_ps - half_ps)).sum())
