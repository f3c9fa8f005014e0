from tests.backends.suite import BackendSuite


class TestSklearn(BackendSuite):
    name = "sklearn"
