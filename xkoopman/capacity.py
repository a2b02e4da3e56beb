"""How much work is taken on at a time, as numbers of values unless stated.

These choose routes and the sizes of tasks. Tests lower them, to reach with little data what large
data reaches.
"""

SMALL_RECORD = 2**22  # One of this size is loaded, so that further passes cost no read.
LARGE_RECORD = 2**26  # From here on, float32 values are multiplied as they are.
LARGE_RESULT = 2**24  # Beyond this, a result is lazy even if its data is not.
EXACT_EOFS, EXACT_SIDE = 2**24, 1024  # the most values and the shorter side, for exact EOFs

CHUNKS_IN_A_TASK = 64
WIDE_TASK = 2**23  # of a field
MAP_SUMS = 2**20  # for the points of one task
RESULT_CHUNK = 2**22
FILTERED = 2**18  # by Kalman's filter
IMPUTED, IMPUTED_ROWS = 2**24, 2**17
SHORT_CIRCLES = 501  # segments that the kernel transforms together
