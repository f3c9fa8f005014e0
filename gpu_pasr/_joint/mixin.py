"""The estimators' methods for joint inference."""


class JointInferenceMixin:
    """Covariances and contrasts of predictions."""
