"""A whole profile and a whole campaign, retyped and saved in other ways, mean the same."""

import datetime
import re
from pathlib import Path

import pytest

from qw_bluesky.lab.profile import entries, load_profile
from qw_bluesky.plans.campaigns.file import read_campaign
from qw_bluesky.walk.targets import resolve_target

PROFILE = r"""# Größe: 1 step
steps: 1
mode_positions_mm: [-2, 2]
plates:
  - - {driver: elliptec, port: \\.\COM10, address: 0, zero_offset_deg: -1e-3}
awp:
  - {driver: elliptec, port: COM3, address: A}
  - {driver: elliptec, port: COM3, address: 1}
  - {driver: elliptec, port: COM3, address: 2}
stage: {driver: elliptec, port: COM3, address: 3}
counter:
  driver: tdc1
  port: COM4
  window_ns: 2.5
"""
CAMPAIGN = r"""# Größe: 3 jobs
until: 07:30
jobs:
  - target: targets\new.csv
    count_time: 1e-3
    repeat: 2
  - plan: measure
    table: 'targets\table.csv'
"""
SAVED = {
    "clean": lambda text: text.encode(),
    "Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "old Mac": lambda text: text.replace("\n", "\r").encode("mac_roman"),
    "code page": lambda text: text.encode("cp1252"),
    "capitals": lambda text: re.sub(
        r"\w+:|elliptec|tdc1|measure", lambda word: word[0].upper(), text
    ).encode(),
    "stray spaces": lambda text: text.replace(": ", " :  ").replace("\n", "  \n\n").encode(),
    "no-break spaces": lambda text: re.sub(r"(?m)^ +", lambda s: "\xa0" * len(s[0]), text).encode(),
    "minus": lambda text: re.sub(r"-(?=\d)", "\N{MINUS SIGN}", text).encode(),
}


def profile(data):
    Path("Bench.YML").write_bytes(data)
    return load_profile("Bench.YML")


def campaign(data):
    Path("targets").mkdir()
    Path("targets/new.csv").write_text("1,3")
    Path("targets/table.csv").write_text("22.5")
    Path("Night.YML").write_bytes(data)
    return read_campaign("Night.YML")


@pytest.mark.parametrize("way", SAVED)
def test_a_profile(way, caplog):
    found = profile(SAVED[way](PROFILE))
    plate, qwp, *_, counter = (entry.settings for entry in entries(found))
    assert found.positions_mm == [-2, 2]
    assert (plate.port, plate.address, plate.zero_offset_deg) == (r"\\.\COM10", "0", -0.001)
    assert (qwp.address, counter.port, counter.window_ns) == ("A", "COM4", 2.5)
    assert not caplog.text


@pytest.mark.parametrize("way", SAVED)
def test_a_campaign(way, caplog):
    found = campaign(SAVED[way](CAMPAIGN))
    first, second, third = found.jobs
    assert found.settings.until == datetime.time(7, 30)
    assert (first, first.args["count_time"]) == (second, 0.001)
    assert resolve_target(first.args["target"]).probabilities.tolist() == [0.25, 0.75]
    assert (third.plan, Path(third.args["table"]).read_text()) == ("measure", "22.5")
    assert not caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[-2, 2]", "[-2, 0, 2]", "line 3: .*2 modes"),
        ("[-2, 2]", "[-2, .nan]", "line 3: .*finite"),
        ("address: 2", "address: 1", "line 9: .*address"),
        ("tdc1", "tcd1", "line 1[1-4]: .*Did you mean 'tdc1'"),
        ("window_ns", "windw_ns", "line 1[1-4]: .*Did you mean 'window_ns'"),
        ("window_ns", "Port", "line 1[1-4]: .*repeated"),
        ("2.5", "2,5", "line 1[1-4]: .*with a point"),
        ("2.5", "", "line 1[1-4]: .*nothing"),
    ],
)
def test_a_profiles_fault_is_given_its_line(old, new, message):
    with pytest.raises(ValueError, match=f"Bench.YML, {message}"):
        profile(PROFILE.replace(old, new).encode())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("07:30", "7.30", "line 2: .*time of day"),
        ("count_time", "count_tme", "line [45]: .*Did you mean 'count_time'"),
        ("repeat", "Count time", "line [46]: .*repeated"),
        ("measure", "maesure", "line 7: .*Did you mean 'measure'"),
    ],
)
def test_a_campaigns_fault_is_given_its_line(old, new, message):
    with pytest.raises(ValueError, match=f"Night.YML, {message}"):
        campaign(CAMPAIGN.replace(old, new).encode())
