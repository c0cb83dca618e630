import pytest


@pytest.fixture(params=[True, False], ids=["fast", "general"])
def fast(request):
    return request.param
