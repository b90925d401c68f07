"""Constants that several modules share."""

import math

DAY = 86_400.0  # s
SPEED_OF_LIGHT = 299_792_458.0  # m / s
MEGAPARSEC = 3.085_677_581_491_367e22  # m
LN_10 = math.log(10)
