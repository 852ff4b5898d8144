import math

import numpy as np
import pytest

from qw_bluesky import CoinTable, simulate


def test_ratios_and_angles():
    table = CoinTable.from_ratios([[0.5], [1, 0.25]])
    np.testing.assert_allclose(table.flat_deg, [22.5, 0, 30])
    assert table.steps == 2
    assert table.ratios[1] == pytest.approx([1, 0.25])
    assert CoinTable.hadamard(2).angles_deg == [[22.5], [22.5, 22.5]]


@pytest.mark.parametrize("name", ["t.json", "t.YAML", "t.csv", "t.txt"])
def test_saving_keeps_every_angle_exactly(name):
    table = CoinTable.from_angles([[1 / 3], [-0.25, 1e-7]])
    table.save(name)
    assert CoinTable.load(name) == table


def eq4(ratios, left, right):
    """The paper's Eq. 4, with amplitudes indexed by where they are heading."""
    sites = {0: (left, right)}
    for row in ratios:
        after = {}
        for r, x in zip(row, sorted(sites), strict=True):
            a_left, a_right = sites[x]
            to_right = math.sqrt(1 - r) * a_right - math.sqrt(r) * a_left
            to_left = math.sqrt(r) * a_right + math.sqrt(1 - r) * a_left
            after[x + 1] = (after.get(x + 1, (0, 0))[0], to_right)
            after[x - 1] = (to_left, after.get(x - 1, (0, 0))[1])
        sites = after
    return [abs(a) ** 2 + abs(b) ** 2 for _, (a, b) in sorted(sites.items())]


def test_eq4_tables_convert():
    rng = np.random.default_rng(0)
    ratios = [rng.uniform(size=step) for step in range(1, 6)]
    expected = eq4(ratios, 0.5**0.5, 1j * 0.5**0.5)
    np.testing.assert_allclose(simulate(CoinTable.from_eq4_ratios(ratios)), expected)
    assert not np.allclose(simulate(CoinTable.from_ratios(ratios)), expected, atol=0.01)


@pytest.mark.parametrize(
    ("build", "rows", "message"),
    [
        (CoinTable.from_angles, [[1], [2]], "Row 2"),
        (CoinTable.from_angles, [], "number of rows"),
        (CoinTable.from_angles, [[math.nan]], "finite"),
        (CoinTable.from_angles, [["a"]], "rows of numbers"),
        (CoinTable.from_ratios, [[22.5]], "between 0 and 1"),
        (CoinTable.hadamard, 0, "steps"),
    ],
)
def test_bad_tables_are_refused(build, rows, message):
    with pytest.raises(ValueError, match=message):
        build(rows)
