import html
import json
import re
from pathlib import Path

import pytest
from browser import CHROMIUM, browser

from qw_bluesky import open_lab, open_runs
from qw_bluesky.archive.night.series import cause
from qw_bluesky.plans import campaign, hold, measure_g2

TEXT = """</title></td><script>document.title="ran"</script><img src=x> $\\frac{ {{ 7*7 }} 量"""


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    """Runs 1 and 2 are jobs done, 3 and 4 fail, 5 is a g2 and 6 a hold through a blocked beam."""
    folder = tmp_path_factory.mktemp("night")
    jobs = [
        {"target": "gaussian", "md": {"note": TEXT}},
        {"target": "1,2,1"},
        {"target": "uniform"},
    ]
    (folder / "night.json").write_text(json.dumps({"name": TEXT, "retries": 1, "jobs": jobs}))
    with open_lab("sim", folder, seed=1, steps=2, server="") as lab:

        def block_the_last_job(name, start):
            lab.twin.beam_blocked = start["campaign"]["job"] == 2

        def block_one_check(name, event):
            if event["data"].get("label") == "first" or "reason" in event["data"]:
                lab.twin.beam_blocked = "reason" not in event["data"] and "drifted" in event["data"]

        lab.RE(campaign(str(folder / "night.json")), {"start": block_the_last_job})
        lab.twin.beam_blocked = False
        lab.RE(measure_g2(count_time=0.05))
        lab.RE(hold("binomial", duration_h=0.1, refine=0), {"event": block_one_check})
    runs = open_runs(folder)
    runs[2].note(f"Remark: {TEXT}", tag="<b>")
    return runs, runs.report(folder / "report.html")


def test_the_counts_say_what_was_done_and_what_failed(night):
    runs, summary = night
    assert [summary[key] for key in ("runs", "success", "fail", "simulated")] == [6, 4, 2, 6]
    (progress,) = summary["campaigns"]
    assert [progress[key] for key in ("jobs", "done", "failed", "left")] == [3, 2, [2], 0]
    (trouble,) = summary["trouble"]
    assert trouble["reason"] == runs[3].stop["reason"]
    assert [run["scan_id"] for run in trouble["runs"]] == [3, 4]


def test_a_cause_is_its_device_and_not_its_readings():
    assert cause("hwp_1_0 stands at -3.25, not 1e+03.") == cause("hwp_1_0 stands at 0, not 7.")
    assert cause("hwp_1_0 stands at 0.") != cause("hwp_1_1 stands at 0.")


def test_the_page_needs_no_other_file_and_escapes_a_users_text(night):
    page = Path(night[1]["file"]).read_text(encoding="utf-8")
    links = re.findall(r'(?:src|href)="(.{5})', page)
    assert {link[0] if link[0] == "#" else link for link in links} == {"#", "data:"}
    assert "<script" not in page
    assert TEXT in html.unescape(page)


def test_a_limit_on_figures_keeps_the_worst_run_and_says_so(night, qw):
    runs, summary = night
    folder = Path(summary["file"]).parent
    assert "Runs: 4" in qw("report", "--data", folder, "--campaign", TEXT, "--figures", 1)
    page = Path("report.html").read_text(encoding="utf-8")
    assert re.findall(r'id="figure-(.*?)"', page) == [min(runs[:2], key=lambda r: r.fidelity).uid]
    assert "only a sketch is shown for 1 run." in page


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_a_browser_shows_it(night):
    runs, summary = night
    with browser() as open_page:
        page = open_page(Path(summary["file"]).as_uri(), 1200)

        def of_each(query, what):
            return page(f"[...document.querySelectorAll('{query}')].map(each => {what})")

        assert page("document.title").startswith(TEXT)
        assert page("document.title").endswith("[SIMULATED]")
        for text in (
            f"note: {TEXT}",
            f"Remark: {TEXT}",
            "2 of 3 jobs done. Failed: job 2.",
            f"2 runs failed: {runs[3].stop['reason']}",
            "Ridden out 1 time: No light",
            f"{runs[1].fidelity:.4f}",
            "g2(0) {g2_0:.4f} +/- {g2_0_error:.4f}".format(**runs[5].result),
        ):
            assert text in page.text
        assert of_each("img", "each.naturalWidth > 1000") == [True] * 4
        assert of_each("#runs .bars", "each.getBBox().height > 90") == [True] * 3
        assert of_each("#trend .faults, #trend .failures", "each.getBBox().height") == [100] * 4
        assert all(of_each("a", "!!document.getElementById(each.hash.slice(1))"))
        assert (of_each("script", "1"), page.overflow) == ([], 0)


def test_the_lowest_fidelity_of_a_night_is_that_of_its_worst_check(lab):
    lab.twin.schedule("slip", mount="hwp_1_0", angle_deg=5, start_s=200, duration_s=200)
    result = lab.RE(hold("gaussian", duration_h=0.25, refine=1, count_time=2)).plan_result
    lab.runs.report("page.html", figures=0)
    row = Path("page.html").read_text().partition("lowest fidelity")[2]
    assert result["lowest_fidelity"] < 0.95 < result["fidelity"]
    assert re.search(r">(0\.\d{4})<", row)[1] == f"{result['lowest_fidelity']:.4f}"
    assert f"<td>{result['checks']}<td>" in row
