"""The mean of a state over infinite time, in a constant network or a periodic one."""
