from tests.backends.suite import BackendSuite


class TestNative(BackendSuite):
    name = "native"
    tolerance = 0
