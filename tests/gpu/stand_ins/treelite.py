"""Treelite's model, as far as storing it goes."""

import pickle


class Model:
    def __init__(self, trees, is_classifier):
        self._trees, self._is_classifier = trees, is_classifier

    def serialize_bytes(self):
        return pickle.dumps((self._trees, self._is_classifier))

    @classmethod
    def deserialize_bytes(cls, model_bytes):
        assert isinstance(model_bytes, bytes)
        return cls(*pickle.loads(model_bytes))
