"""Prints each new pose: python follow_poses.py URL [HOW_MANY]"""

import sys
from itertools import islice

import loopline

if len(sys.argv) < 2:
    sys.exit(__doc__)

for pose in islice(loopline.Client(sys.argv[1]).stream(), int(sys.argv[2]) if sys.argv[2:] else None):
    print(pose["stamp"], *pose["position"])
