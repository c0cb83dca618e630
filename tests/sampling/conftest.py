import pytest

from spimtorch.sampling.equilibrium import rounds


@pytest.fixture
def first_trusted_result(monkeypatch):
    """`equilibrate` stops once it has converged, without the rounds that only shrink its error."""
    monkeypatch.setattr(rounds, "_AMPLE_WORK", 0)
