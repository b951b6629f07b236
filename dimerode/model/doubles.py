"""What a double can hold."""

import numpy as np

DOUBLE = float(np.finfo(float).eps)  # its relative precision
TINY = 1e-300  # stands for zero in a divisor
