"""The table's cells for the likelihood, diagnostics and draws."""

import pytest

from tests.transformations.table import GROUPS, sample_of


@pytest.mark.slow
@sample_of(*GROUPS["likelihood"])
def test_values(cell):
    if (cell.call, cell.kind, cell.wrapper) == ("sample_posterior", "many_sensors", "in_shardings"):
        pytest.skip("A known fault: this call has hung, on three CPU devices and two cores.")
    cell.check()
