"""Work on a CUDA device. CuPy and cuML are imported only inside the functions that use them."""
