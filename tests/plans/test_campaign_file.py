import datetime
import json
import time as clock
from pathlib import Path

import pytest
from helpers import twin_bench
from hypothesis import given
from hypothesis import strategies as st

from qw_bluesky.plans.campaigns.file import next_time, read_campaign, time_of_day
from qw_bluesky.plans.campaigns.jobs import checked_campaign
from qw_bluesky.plans.campaigns.plan import campaign

NIGHT = """\
name: night
repeat: 25
jobs:
  - {target: uniform, refine: 3, sweep: {polarization: [R, L]}}
  - {target: [1, 2, 3, 2, 1], goal: 0.99}
"""


def read(text, name="night.yaml"):
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    return read_campaign(path)


def test_sweeps_and_repeats_expand_in_the_order_written():
    once = [
        {"target": "uniform", "refine": 3, "polarization": "R"},
        {"target": "uniform", "refine": 3, "polarization": "L"},
        {"target": [1, 2, 3, 2, 1], "goal": 0.99},
    ]
    assert [job.args for job in read(NIGHT).jobs] == once * 25
    jobs = read("jobs: [{repeat: 2, sweep: {target: [uniform, poisson], refine: [0, 1]}}]").jobs
    pairs = [("uniform", 0), ("uniform", 1), ("poisson", 0), ("poisson", 1)]
    assert [(job.args["target"], job.args["refine"]) for job in jobs] == pairs * 2


def test_letter_case_comments_and_format_do_not_make_another_campaign():
    loud = "# mine\nJOBS: [{Refine: 1, Plan: Train_And_Measure, TARGET: uniform, MD: {Who: me}}]"
    plain = {"jobs": [{"target": "uniform", "refine": 1, "md": {"Who": "me"}}]}
    assert read(loud).digest == read(json.dumps(plain), "night.json").digest
    assert read(loud).jobs[0].md == {"Who": "me"}
    assert read(loud).digest != read(loud.replace("1", "2")).digest


def test_nor_do_quoted_numbers_or_another_spelling_of_the_name():
    jobs = "jobs: [{target: uniform, goal: 0.99, repeat: 2, sweep: {refine: [1, 2]}}]"
    quoted = "jobs: [{target: uniform, goal: '0.99', repeat: '2', sweep: {refine: ['1', 2]}}]"
    one, other = read(f'name: "\\xe9 a"\n{jobs}'), read(f'name: "e\\u0301\\xa0a"\n{quoted}')
    assert (other.name, other.digest) == ("\xe9 a", one.digest)


def test_files_are_found_beside_the_campaign_and_their_contents_count():
    Path("plans").mkdir()
    Path("mine.csv").write_text("9\n9\n9\n9\n9\n")
    Path("plans/mine.csv").write_text("1\n2\n3\n2\n1\n")
    [job] = read("jobs: [{target: mine.csv}]", "plans/night.yaml").jobs
    assert job.args["target"] == Path("plans/mine.csv").absolute()
    Path("plans/mine.csv").write_text("1\n2\n4\n2\n1\n")
    assert read("jobs: [{target: mine.csv}]", "plans/night.yaml").jobs[0].digest != job.digest


THOUSAND = list(range(1000))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "a list under 'jobs:'"),
        ("jobs: []", "jobs: List should have at least 1"),
        ("repaet: 2\njobs: [{target: uniform}]", "Did you mean 'repeat'"),
        ("repeat: 0\njobs: [{target: uniform}]", "repeat: Input should be greater"),
        ("repeat: yes\njobs: [{target: uniform}]", "repeat cannot be"),
        ("until: 25:00\njobs: [{target: uniform}]", "not a time of day"),
        ("jobs: [uniform]", "line 1: expected 'key: value'"),
        ("jobs:\n- target: uniform\n- {target: uniform, refien: 1}", "line 3: .* mean 'refine'"),
        ("jobs:\n- target: uniform\n- target: gausian", "line 3 .* mean 'gaussian'"),
        ("jobs: [{plan: reproduce_papre}]", "Did you mean 'reproduce_paper'"),
        ("jobs: [{plan: campaign, file: night.yaml}]", "there is no plan 'campaign'"),
        ("jobs: [{refine: 1}]", "needs a target"),
        ("jobs: [{target: uniform, bench: x}]", "takes no 'bench'"),
        ("jobs: [{target: uniform, Target: poisson}]", "'target' is repeated"),
        ("jobs: [{target: uniform, sweep: {goal: 0.9}}]", "a list of values for goal"),
        ("jobs: [{target: uniform, sweep: {goal: []}}]", "a list of values for goal"),
        ("jobs: [{target: uniform, sweep: {target: [poisson]}}]", "both given and swept"),
        ("jobs: [{target: uniform, sweep: {goal: [0.9, 99]}}]", "goal=99.*below 1"),
        ("jobs: [{target: uniform, method: [1]}]", "line 1"),
        ("jobs: [{target: [1, 2, 1]}]", "4 steps give 5 modes"),
        ("jobs: [{target: [9, 0, 0, 0, 1], polarization: R}]", "line 1"),
        ("jobs: [{target: missing.csv}]", "missing.csv"),
        ("jobs: [{target: uniform, count_time: -1}]", "count_time must be"),
        ("jobs: [{target: uniform, md: {a.b: 1}}]", "cannot be stored"),
        ("md: {campaign: x}\njobs: [{target: uniform}]", "set by the run itself"),
        ("repeat: 1000000000000\njobs: [{target: uniform}]", "too many jobs"),
        pytest.param(
            f"jobs: [{{sweep: {{target: &a {THOUSAND}, refine: *a, goal: *a, count_time: *a}}}}]",
            "too many jobs",
            id="a sweep of 10^12",
        ),
    ],
)
def test_a_mistake_anywhere_is_named_before_anything_acts(text, message):
    Path("night.yaml").write_text(text)
    bench, _ = twin_bench()
    commands = []
    with pytest.raises(ValueError, match=message):
        commands.extend(each.command for each in campaign("night.yaml", bench=bench))
    assert commands == ["wait_for"]


def test_checking_spends_no_time_and_moves_nothing():
    Path("night.yaml").write_text(NIGHT + "  - {plan: reproduce_paper, method: direct}")
    bench, twin = twin_bench()
    assert len(checked_campaign("night.yaml", bench).jobs) == 100
    assert twin.clock.elapsed_s() == 0


def test_no_message_quotes_the_webhook():
    with pytest.raises(ValueError, match="repeat") as error:
        read("webhook: [s3cret]\nrepeat: -1\njobs: [{target: uniform}]")
    assert "s3cret" not in str(error.value)
    assert "s3cret" not in repr(read("webhook: http://127.0.0.1/s3cret\njobs: [{target: uniform}]"))


@pytest.mark.parametrize("written", ["19:30", "'19:30'", "19:30:00", "7:30 PM", "07:30pm"])
def test_an_end_time_is_not_read_as_a_number(written):
    night = read(f"until: {written}\njobs: [{{target: uniform}}]")
    assert night.settings.until == datetime.time(19, 30)


@given(st.times().map(lambda time: time.replace(microsecond=0, fold=0)))
def test_any_time_of_day_is_read_and_next_comes_within_a_day(time):
    assert time_of_day(time.isoformat()) == time
    assert time_of_day(f"{time:%I:%M:%S} {'pm' if time.hour >= 12 else 'am'}") == time
    now = datetime.datetime(2025, 1, 15, 18)
    then = datetime.datetime.fromtimestamp(next_time(time, now.timestamp()))
    assert then.time() == time
    assert now < then <= now + datetime.timedelta(days=1)


@pytest.mark.skipif(not hasattr(clock, "tzset"), reason="needs to set the time zone")
@pytest.mark.parametrize(
    ("now_utc", "minutes"),
    [
        ("2026-10-25T00:15", 15),  # 02:15 summer time
        ("2026-10-25T00:45", 45),  # 02:45 summer time, and 02:30 comes again
        ("2026-10-25T01:15", 15),  # 02:15 winter time
        ("2026-10-25T01:45", 23 * 60 + 45),
        ("2026-03-29T00:15", 75),  # 01:15, on the night that has no 02:30
    ],
)
def test_until_on_the_nights_when_the_clocks_change(monkeypatch, now_utc, minutes):
    now = datetime.datetime.fromisoformat(f"{now_utc}Z").timestamp()
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
            clock.tzset()
            assert next_time(datetime.time(2, 30), now) - now == 60 * minutes
    finally:
        clock.tzset()
