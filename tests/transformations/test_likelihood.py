"""The table's cells for the likelihood, diagnostics and draws."""

import pytest

from tests.transformations.table import GROUPS, sample_of


@pytest.mark.slow
@sample_of(*GROUPS["likelihood"])
def test_values(cell):
    cell.check()
