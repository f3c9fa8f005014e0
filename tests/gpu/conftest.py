from tests.gpu.fixtures import any_cuda, any_gpu, pretend_gpu, real_cuda, real_gpu  # noqa: F401
