"""A dense primal-dual interior-point method, with a filter and an active-set finish.

It follows Wächter and Biegler (2006), and chapter 19 of Nocedal and Wright, but has no units: every
test is relative to the sizes of `sizes.py`. Each row c gets a slack s, so that all limits are
bounds on v = (x, s):

    minimise f(x)  subject to  c(x) - s = 0,  lower <= v <= upper.

`iteration.py` has one iteration, and names the other files. `method.py` makes a `Task` of it.
All arithmetic here is in float64, whatever the precision of the user's functions.
"""
