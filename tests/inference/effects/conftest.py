import pytest

from tests.inference.effects.cases import confounded, fit


@pytest.fixture(scope="package")
def data():
    return confounded(500)


@pytest.fixture(scope="package")
def model(data):
    return fit(*data)
