"""`sparse`, `stability`, `lowrank` and `auc-to-estimates`."""

from neurodecon.moved import forward_names

__getattr__ = forward_names(__name__)
