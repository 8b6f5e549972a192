"""The largest inputs that are accepted. Each is checked before anything is allocated for it."""

MAX_ANTENNAS = 8192
MAX_SUBCARRIERS = 32768
MAX_RF_CHAINS = 4096
MAX_GROUPS = 32
MAX_DIRECTIONS = 2**22  # that a search tells apart: an array of some 500 x 500 wavelengths
MAX_SLOTS = 4096
MAX_DWELL = 2**30  # samples
MAX_MEASUREMENTS = 8192  # P N_RF
MAX_ARRAY_VALUES = 2**25  # in one channel, frame or combiner: 256 MiB of complex64
MAX_PATHS = 256
LISTED_PATHS = 32  # on tags and the wire, unless more were asked for
MAX_RAYS = 4096  # of an emulated channel, in all
MAX_RINGS = 256
MAX_THREADS = 256
MAX_USERS = 64  # at once in one receiver; each has one open frame
MAX_JSON_BYTES = 2**20
MAX_CONFIG_BYTES = 2**24
MAX_CYCLE = 256  # versions of a combiner
