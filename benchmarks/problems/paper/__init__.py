"""The CUTEst problems of Wang and Che (2014), at the sizes in their Table 2.

`python -m benchmarks.problems.paper` checks them against independent implementations.
"""

from benchmarks.problems.paper.catalogue import LEFT_OUT, load
from benchmarks.problems.paper.table import TABLE, Row

__all__ = ["LEFT_OUT", "TABLE", "Row", "load"]
