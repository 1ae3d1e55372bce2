"""The CUTEst problems of Wang and Che (2014), at the sizes in their Table 2.

`python -m benchmarks.paper_problems` checks them against independent implementations.
"""

from benchmarks.paper_problems.catalogue import LEFT_OUT, load
from benchmarks.paper_problems.table import TABLE, Row

__all__ = ["LEFT_OUT", "TABLE", "Row", "load"]
