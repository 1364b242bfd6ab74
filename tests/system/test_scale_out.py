"""Two graph optimizers and two map servers, of which those at work are killed."""

import numpy as np
from support.city import SCANS, City, drive, end_of, laps
from support.processes import wait_for
from support.site import Here, Site, get
from support.slam import ate

from loopline_shared.messages import Upload
from loopline_shared.store.redis.fence import OWNERS

LAP = laps(1, step=2.5)


def test_others_take_over_from_a_graph_killed_while_it_prunes_and_from_a_map_server(tmp_path):
    days = [list(drive(LAP, City(day=day, columns=200), run=f"day{day}", seed=day)) for day in range(2)]
    with Site(tmp_path) as site:
        site.start_server("loops", "gateway")
        started = [site.start("graph") for _ in range(2)]
        for name in "ab":
            queries = f"ipc://{tmp_path}/{name}"
            addresses = {"network.uplink": f"{queries}-up", "network.queries": queries, "network.announce": queries}
            started.append(site.start("maps", **addresses))
        by_pid = {str(each.ready().process.pid): each for each in started}

        def holder(role):
            return by_pid[site.store.redis.hget(OWNERS, f"{role}/default").decode().rpartition("-")[2]]

        site.store.write([Upload(batch=0, keyframes=days[0], ends=[end_of(days[0][-1])])])
        site.finished()
        assert wait_for(lambda: get(Here, site.ports["http"], "/v1/map"))["keyframes"] == len(LAP)
        site.store.write([Upload(batch=0, keyframes=days[1], ends=[])])
        wait_for(lambda: site.read(lambda records: records.solution().nodes) == 2 * len(LAP))
        asked = site.store.redis.info("commandstats")["cmdstat_hgetall"]["calls"]
        site.store.write([Upload(batch=0, keyframes=[], ends=[end_of(days[1][-1])])])
        wait_for(lambda: site.store.redis.info("commandstats")["cmdstat_hgetall"]["calls"] > asked + 3, pause=0.01)
        holder("graph").kill()
        holder("maps").kill()
        view = site.finished(runs=2)
        assert len(LAP) < len(view.log) < 1.6 * len(LAP) == 1.6 * len(view.log.runs["robot/day1"])
        assert all(site.read(lambda records: records.clouds(view.log.nodes.tolist())))
        wait_for(lambda: not site.read(lambda records: records.visits()))
        assert get(Here, site.ports["http"], "/v1/map", timeout=60)["keyframes"] == len(view.log)
        poses = get(Here, site.ports["http"], "/v1/trajectory?run=robot/day0")["poses"]
        assert ate(np.array([pose["position"] for pose in poses[::SCANS]]), LAP) < 0.05
