"""Asks a running Loopline for the pose, the way so far and the map: python where_is_the_robot.py [URL]"""

import sys

import loopline

client = loopline.Client(*sys.argv[1:])
pose = client.pose()
x, y, z = pose["position"]
print(f"{pose['robot']} is at {x:.2f}, {y:.2f}, {z:.2f} in the {pose['frame']} frame; tracking is {pose['tracking']}")
print(f"{len(client.trajectory())} poses, {len(client.loops())} loops, {len(client.points())} points in the top tile")
