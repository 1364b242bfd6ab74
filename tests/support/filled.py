"""Fills a store with a solved and labelled map of any size, without running SLAM."""

import numpy as np

from loopline_shared.geometry.se3 import make_pose
from loopline_shared.geometry.time import SECOND
from loopline_shared.messages import Correction, Descriptor, Edition, Labels, LoopSearch, PoseBlock, Solution, Upload
from loopline_shared.messages.backend import BLOCK_NODES
from loopline_shared.messages.editions import History
from loopline_shared.messages.wire import to_record
from loopline_shared.store.changes import Changes, EditionChanges
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.redis.cold.blocks import COLD_PARTS
from loopline_shared.store.redis.cold.garbage import GarbageCollector
from loopline_shared.store.redis.cold.mover import CloudMover
from loopline_shared.store.redis.fence import set_fields
from support.records import keyframe


def fill(store, count, points=50, descriptor_bytes=16, name="default"):
    """Rows of 1 km, 50 m apart. The graph has no checkpoint of it, so it must not be given work to do."""
    records, rng = store.map(name), np.random.default_rng(0)
    log = KeyframeLog(headers=records.headers)
    samples = [keyframe(index, points=points, map=name) for index in range(7)]
    ids = samples[0].ids

    def made(node):
        pose, stamp = make_pose(None, (node % 1000, node // 1000 * 50, 0)), (node + 1) * SECOND
        scans = {"scan_stamps": stamp + np.arange(-3, 1) * SECOND // 10, "scan_poses": np.array([pose] * 4)}
        return samples[node % 7].model_copy(update={"index": node, "stamp": stamp, "odom_from_lidar": pose} | scans)

    for first in range(0, count, BLOCK_NODES):
        nodes = range(first, min(first + BLOCK_NODES, count))
        keyframes = [made(node) for node in nodes]
        store.write([Upload(batch=0, keyframes=keyframes, ends=[])])
        log.extend(each.without_cloud() for each in keyframes)
        noise = rng.integers(0, 100, max(points, descriptor_bytes), np.uint8)
        parts = {
            "labels": [Labels(**ids, node=node, values=noise[:points]) for node in nodes],
            "descriptors": [
                Descriptor(**ids, node=node, values=noise[None, None, :descriptor_bytes]) for node in nodes
            ],
            "searches": [LoopSearch(**ids, node=node, loops=[], refusals=[]) for node in nodes],
        }
        for part, messages in parts.items():
            records.write(list(set_fields(records.key(part), {each.node: to_record(each) for each in messages})))
    records.put_labelled_to(samples[0].run_id, count)
    publish(records, log)
    return log


def publish(records, log, removed=()):
    """Publishes the next edition, without the nodes `removed`."""
    log.remove(removed)
    number = records.edition_number() + 1
    index = {block: log.block(block) for block in range(-(-log.end // BLOCK_NODES))}
    poses = {
        block: rows
        and PoseBlock(map=records.name, first_node=block * BLOCK_NODES, nodes=rows.node, map_from_lidar=rows.corrected)
        for block, rows in index.items()
    }
    versions = [[block, number] for block, rows in index.items() if rows]
    both = {"map": records.name, "nodes": log.end, "blocks": versions}
    runs = list(log.records.values())
    edition = Edition(**both, number=number, runs=runs, removed=log.end - len(log), history=History.empty())
    solution = Solution(**both, version=number, edition=number, vetoes=0, ended_runs=0, rejected={}, is_settled=True)
    corrections = [Correction(**run.ids, map_from_odom=np.eye(4)) for run in runs]
    records.publish(Changes(solution, poses, corrections, EditionChanges(edition, index, {}, list(removed))))


def contents(records):
    """All that a map holds, wherever its clouds and labels are."""
    redis, found = records.cold.redis, {}
    readers = {
        b"string": redis.get,
        b"hash": redis.hgetall,
        b"set": redis.smembers,
        b"stream": redis.xrange,
    }
    for key in redis.keys(records.key("*")):
        found[key.decode().rpartition(":")[2]] = readers[redis.type(key)](key)
    nodes = sorted(map(int, found.get("nodes", ())))
    for part, table in COLD_PARTS.items():
        found.pop(table, None)
        hot = {int(node): record for node, record in found.get(part, {}).items()}
        found[part] = records.cold_part(part).read_packed(nodes) | hot
    return found


def move(store):
    """Does what a map server does with cold storage, until nothing is left to do."""
    for name in store.map_names():
        mover = CloudMover(store.map(name))
        for _ in range(2):  # labels move at the second look
            list(mover.work())
    GarbageCollector(store).collect()
