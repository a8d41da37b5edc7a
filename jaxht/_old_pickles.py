"""Keeping old pickles readable after private modules have moved."""

import sys

from jaxht._jax import trees
from jaxht._tuner import variable_reduction

# A pickled `Reduction` names its `Layout` and `Partition` by their modules, in formats 1 and 2.
sys.modules["jaxht._parts.trees"] = trees
sys.modules["jaxht._reduction.partition"] = variable_reduction
sys.modules["jaxht._feasible.partition"] = variable_reduction
