"""The tolerances of the DC OPF, in rising order, which must hold.

Each is a share of a scenario's total load or of its typical price, so units do not matter.
"""

# Power. Newton steps repeat until the rows balance this well,
BALANCED = 1e-13
# and pivoting stops once no bound is broken by more than this.
POWER_TOLERANCE = 1e-11
# The certificate allows this much. A variable this near its bound may mark a kink.
POWER_SLACK = 1e-10
# The flows of a whole power flow differ from the watched rows' by rounding, so they get more.
FLOW_SLACK = 1e-9
# A relaxation shows infeasibility only beyond its solver's error, at full accuracy and short of it.
NEGLIGIBLE = 1e-7
ROUGHLY_NEGLIGIBLE = 1e-4
# The step along the market's probe that shows which margins move with demand.
PROBE = 1e-4
# A solver's answer that breaks the constraints by more than this is not worth polishing.
PLAUSIBLE = 1e-3
# A missing bound stands beyond this, so that every variable can change sides.
FAR = 1e4

# Prices. Pivoting aims for signs this right, so that it sees the steps of the tilt.
PRICE_TOLERANCE = 1e-13
# With no tilt, or in a long search, a wrong sign below this is taken for rounding.
PRICE_NOISE = 1e-10
# The whole tilt by which ties are broken.
TIE_BREAK = 1e-9
# The certificate, at the true costs, allows for the tilt. A multiplier this small may mark a kink.
PRICE_SLACK = 1e-8
# Prices that differ by more than this, on two sides of a point, make it a kink.
PRICE_JUMP = 1e-7

# In slacks: how far a margin must be crossed to be sure of the other side,
CROSSING = 10
# and how far inside a chart a scenario must lie to be sure that it is at no kink.
CLEARANCE = 3
