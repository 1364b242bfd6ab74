"""When the graph comes back to a map."""

from support.city import end_of
from support.records import keyframe

from loopline_graph.follower import MapFollower
from loopline_graph.thresholds import SERVICE
from loopline_shared.config.settings import Settings
from loopline_shared.messages import LoopSearch, Upload
from loopline_shared.messages.editions import ROUND_NODES
from loopline_shared.store.redis import Store


def test_the_graph_hurries_only_through_a_backlog_and_towards_an_edition(redis_url):
    store = Store(redis_url)
    records = store.map("default")
    follower = MapFollower(Settings(), records)

    def step_after(stored, searched, ends=()):
        store.write([Upload(batch=0, keyframes=[keyframe(at).without_cloud() for at in stored], ends=list(ends))])
        for node in searched:
            records.add_search(LoopSearch(**keyframe(0).ids, node=node, loops=[], refusals=[]))
        return follower.step(records.counts()), follower.is_awaited(records.counts())

    assert step_after(range(5), range(3)) == (False, False)
    assert follower.solution.nodes == 3
    assert follower.is_awaited(records.counts()._replace(nodes=ROUND_NODES))
    count = SERVICE.queued_keyframes + 10
    assert step_after(range(5, count), range(3, count - 1)) == (True, False)
    assert step_after([], [], [end_of(keyframe(count - 1))]) == (False, True)
    step_after([], [count - 1])
    assert follower.solution.is_settled
