"""A cuDF frame: a pandas frame that cannot be read without an explicit conversion."""

from tests.gpu.stand_ins import cupy


class DataFrame:
    __module__ = "cudf.core.dataframe"
    __array__ = cupy.ndarray.__array__

    def __init__(self, data):
        self._frame = data

    shape = property(lambda self: self._frame.shape)
    columns = property(lambda self: self._frame.columns)
    dtypes = property(lambda self: self._frame.dtypes)

    @property
    def iloc(self):
        return _Positions(self._frame)

    def astype(self, dtype):
        return DataFrame(self._frame.astype(dtype))

    def to_cupy(self, na_value=None):
        if na_value is None and self._frame.isna().any(axis=None):
            raise ValueError("Column must have no nulls.")
        return cupy.ndarray(self._frame.to_numpy(na_value=na_value))

    def to_pandas(self):
        cupy._device.downloads.append(self.shape)
        return self._frame


class _Positions:
    def __init__(self, frame):
        self._frame = frame

    def __getitem__(self, index):
        return DataFrame(self._frame.iloc[index])
