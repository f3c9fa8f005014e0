"""The native engine's trees, grown on a GPU. CuPy is imported only when a tree is grown."""
