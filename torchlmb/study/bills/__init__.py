"""What households use and pay: the terms of a bill, their calibration, and whether they are plausible."""
