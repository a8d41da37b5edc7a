"""Keeping old pickles readable after private modules have moved."""

import sys

from jaxht._feasible import partition
from jaxht._jax import trees

# A `Reduction` pickled in format 1 names its `Layout` and `Partition` by these modules.
sys.modules["jaxht._parts.trees"] = trees
sys.modules["jaxht._reduction.partition"] = partition
