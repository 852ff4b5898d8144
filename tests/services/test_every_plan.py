"""One run of each kind, through both catalogs."""

import json
from pathlib import Path

import databroker
import pandas
import pytest
import yaml
from helpers import ROOT, assert_same_through_tiled

from qw_bluesky import CoinTable, Layout, open_db, open_lab, plans
from qw_bluesky.results.kinds import registered_plans

pytestmark = pytest.mark.services

#: Any other plan runs with its defaults, on one step.
ARGUMENTS = {
    "train_and_measure": {"target": "uniform", "refine": 1},
    "measure": {"table": CoinTable([22.5])},
    "calibrate": {"scans": 45},
    "find_delay": {"count_time": 0.02},
    "measure_g2": {"count_time": 0.02},
    "hold": {"target": "uniform", "duration_h": 0.05, "refine": 0},
    "generate": {"target": "uniform", "count": 1000, "store_numbers": True},
    "reproduce_paper": {"method": "direct"},
}
BENCHES = {
    "reproduce_paper": {"steps": 4},
    "measure_visibility": {"steps": 3},
    "generate": {"profile": "array"},
}


@pytest.fixture
def db(qw, tmp_path):
    for name, plan in registered_plans().items():
        with open_lab(seed=1, **{"steps": 1} | BENCHES.get(name, {})) as lab:
            lab.RE(plan(**ARGUMENTS.get(name, {})))
    Path("sheet.csv").write_text("x,coincidences\n-1,480\n1,520\n")
    qw("analyze", "sheet.csv", "--target", "uniform")
    fixed = [{"step": 1, "kind": "hwp", "angle_deg": 22.5}]
    content = yaml.safe_load((ROOT / "profiles/ideal.yaml").read_text())
    content |= {"steps": 1, "layout": fixed, "mounts": content.pop("plates")}
    Path("fixed.yaml").write_text(yaml.safe_dump(content))
    with open_lab("fixed.yaml", seed=1) as lab:
        lab.RE(plans.measure(Layout(1, fixed).table({})))
    opened = open_db()
    yield opened
    opened.close()


def test_a_table_equals_the_one_through_tiled(db, caplog):
    tiled = databroker.Broker(db.v2)
    for header in db():
        assert_same_through_tiled(header, tiled[header.uid])
    assert "Tiled" not in caplog.text


def test_another_machine_reads_the_same_tables_from_postgresql(db, services, qw, caplog):
    headers = list(db())
    sent = json.loads(qw("sync", "--server", services.url, "--json"))
    assert sent == {"copied": len(headers), "left_out": []}
    with open_lab(data_dir="another machine", server=services.url) as lab:
        for ours in headers:
            theirs = lab.db[ours.uid]
            assert theirs.stream_names == ours.stream_names
            for stream in ours.stream_names:
                pandas.testing.assert_frame_equal(
                    theirs.table(stream), ours.table(stream), check_like=True, check_exact=True
                )
    assert "Tiled" not in caplog.text
