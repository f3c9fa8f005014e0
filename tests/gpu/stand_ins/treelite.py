"""Treelite's model, as far as storing it and counting its nodes go."""

import pickle

import numpy as np


class Model:
    def __init__(self, trees, is_classifier):
        self._trees, self._is_classifier = trees, is_classifier

    @property
    def num_tree(self):
        return len(self._trees)

    def get_tree_accessor(self, tree_id):
        return TreeAccessor(self._trees[tree_id][1])

    def serialize_bytes(self):
        return pickle.dumps((self._trees, self._is_classifier))

    @classmethod
    def deserialize_bytes(cls, model_bytes):
        assert isinstance(model_bytes, bytes)
        return cls(*pickle.loads(model_bytes))


class TreeAccessor:
    def __init__(self, tree):
        self._fields = {"num_nodes": np.array([tree.node_count], np.int32)}

    def get_field(self, name):
        return self._fields[name]
