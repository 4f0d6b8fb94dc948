"""The smoother's cells of the table."""

import pytest

from tests.transformations.table import GROUPS, sample_of


@pytest.mark.slow
@sample_of(*GROUPS["smoothers"])
def test_values(cell):
    cell.check()
