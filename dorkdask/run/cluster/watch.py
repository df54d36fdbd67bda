"""Deadlines for a run that is made of ordinary tasks, which Dask would wait for without end."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ... import config
from ...errors import ClusterError
from ...store import Place
from ...tall import wire
from ...tall.wire import PeerLost, SchedulerLost
from ...waiting import Wait
from .workers import Cluster, listed

# A run that is to stop does not wait for workers that have been idle or mute for this many seconds.
_STALL = 5


class Watch:
    """Looks after the workers while the caller waits for tasks that any of them may take.

    The scheduler is made to give up a frozen worker, so that its tasks go to others. If the tasks
    make no headway, for want of workers that can run them or fetch their inputs, `look` raises.
    """

    def __init__(self, cluster: Cluster, place: Place | None, grace: float | None = None) -> None:
        self._cluster, self._place, self._grace = cluster, place, grace
        self._looked = -math.inf
        self._activity: object = None
        self._idle = Wait(config.seconds("wait-for-workers"))
        self._seen: set[str] = set()
        self.lost: set[str] = set()
        """The workers that have gone or frozen since the first look."""
        self.frozen: set[str] = set()

    def look(self) -> None:
        """Call this often while waiting. The first call waits for the workers and checks them."""
        cluster, away = self._cluster, time.monotonic() - self._looked
        if away < 0.25:
            return
        if away == math.inf:
            cluster.workers(self._place, self._grace)
        if away > _STALL:  # the caller had work of its own
            self._idle = Wait(self._idle.limit)
        self.count_losses()
        self._looked = time.monotonic()
        if cluster.control.is_overdue() or (cluster.control.reason and self._idle.elapsed > _STALL):
            raise PeerLost("the workers did not stop in time")
        if self._idle.is_over("the workers, none of which is computing"):
            raise ClusterError(
                f"no worker has computed anything for {self._idle.limit:g} s; check that there are "
                "workers, that they are not paused for lack of memory, and that they can reach "
                "each other"
            )

    def count_losses(self) -> None:
        """Bring `lost` up to date, and note whether anything is being computed."""
        cluster = self._cluster
        living, silences = cluster.living(), cluster.silences()
        for address in silences.keys() - living.keys():
            config.logger.warning("giving up %s, which does not answer", listed([address]))
            wire.evict(cluster.client, address)
            self.frozen.add(address)
        self.lost |= self._seen - living.keys()
        self._seen |= living.keys()
        working = any(
            _works(info) for address, info in living.items() if silences[address] < _STALL
        )
        held = [info["metrics"].get("managed_bytes") for info in living.values()]
        if working or held != self._activity:
            self._activity, self._idle = held, Wait(self._idle.limit)


def _works(info: wire.WorkerInfo) -> bool:
    """A long task on a paused worker may be what fills its memory, and be waiting for the rest."""
    counts = info["metrics"].get("task_counts", {})
    lasting = counts.get("long-running") and info["status"] != "paused"
    return bool(counts.get("executing") or lasting)


@contextmanager
def watching(cluster: Cluster, place: Place | None) -> Iterator[None]:
    """Send passes over chunked data to the cluster, and raise `PeerLost` if a worker is lost.

    A worker takes chunks of the state with it, which only a checkpoint can bring back.
    """
    watch = Watch(cluster, place)

    def look() -> None:
        watch.look()
        if watch.frozen:  # a call to it would never return
            raise PeerLost(f"lost {listed(watch.frozen)}")

    try:
        with cluster.client.as_current(), wire.watched(look):
            yield
    except (PeerLost, SchedulerLost):
        raise
    except (ClusterError, OSError) as error:
        watch.count_losses()
        if watch.lost:
            raise PeerLost(f"lost {listed(watch.lost)}") from error
        raise
