import json

import numpy as np
import pytest

from qw_bluesky import open_lab, plans

pytestmark = pytest.mark.services


@pytest.mark.parametrize("where", ["postgresql", "embedded"])
def test_every_kind_of_run_comes_back_whole(services, qw, caplog, where):
    with open_lab("sim", seed=1, steps=1) as lab:
        lab.RE(plans.align_coupler())
        lab.RE(plans.calibrate())
        lab.RE(plans.measure_g2(count_time=0.05))
        lab.RE(plans.hold("uniform", duration_h=0.1, refine=0))
    with open_lab("array", seed=1, steps=1) as lab:
        lab.RE(plans.generate("uniform", count=1000, store_numbers=True))
    server = services.url if where == "postgresql" else ""
    if server:
        assert json.loads(qw("sync", "--server", server, "--json"))["copied"] == 5
    with open_lab(server=server) as lab:
        for run in lab.runs:
            for stream, events in run.streams.items():
                table = lab.db[run.uid].table(stream)
                for key in events[0]:
                    stored = np.array(table[key].tolist())
                    np.testing.assert_array_equal(stored, [event[key] for event in events], key)
    assert "not whole" not in caplog.text
