import numpy as np
import pytest

from qw_bluesky import CoinTable, fidelity, plot_robustness, robustness, simulate, train


def test_angle_errors_spread_as_tables_simulated_one_by_one_do():
    found, rng = train("gaussian"), np.random.default_rng(1)
    tables = (CoinTable(rng.normal(found.table.flat_deg, 0.5)) for _ in range(1000))
    expected = np.quantile([fidelity(simulate(t), found.target) for t in tables], [0.05, 0.5, 0.95])
    spread = robustness(found, angle_error_deg=0.5, phase_error_rad=0, samples=5000)
    assert [spread.interval[0], spread.median, spread.interval[1]] == pytest.approx(
        expected, abs=0.004
    )


def test_phase_errors_harm_only_a_table_that_interferes():
    gradient, direct = (
        robustness(train("uniform", 8, "H", method), angle_error_deg=0)
        for method in ("gradient", "direct")
    )
    assert gradient.median < 0.99
    assert direct.fidelities == pytest.approx(1)


def test_the_plot_names_each_table(tmp_path):
    figure = plot_robustness(
        {"cost $5 or $6": robustness(CoinTable.hadamard(4))}, tmp_path / "a.png"
    )
    assert "cost" in figure.axes[0].get_legend().get_texts()[0].get_text()
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["angle_error_deg", "phase_error_rad", "samples"])
def test_a_negative_size_is_refused(name):
    with pytest.raises(ValueError, match=name):
        robustness(CoinTable.hadamard(2), **{name: -1})
