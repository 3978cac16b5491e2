"""Every kind of fault. A run has each at least once."""

from functools import partial

from ..lab import BACKENDS, LASTING_BACKENDS, SLBS, SPARE
from . import daemons, interfaces, links, pools, watches
from .fault import LEADER, Fault

_MEMBERS = [*SLBS, *BACKENDS]

FAULTS = {
    "kill-controller": Fault(daemons.kill, [LEADER], "daemon"),
    "kill-slb": Fault(daemons.kill, SLBS, "daemon"),
    "kill-agent": Fault(daemons.kill, BACKENDS, "daemon"),
    "terminate-controller": Fault(daemons.terminate, [LEADER], "daemon"),
    "terminate-slb": Fault(daemons.terminate, SLBS, "daemon"),
    "terminate-agent": Fault(daemons.terminate, BACKENDS, "daemon"),
    "pause-controller": Fault(daemons.pause, [LEADER], "daemon"),
    "pause-slb": Fault(daemons.pause, SLBS, "daemon"),
    "pause-agent": Fault(daemons.pause, BACKENDS, "daemon"),
    "leave-out-backend": Fault(daemons.leave_out, [SPARE], "daemon"),
    "lose-control": Fault(partial(links.lose, control=True), [LEADER, *_MEMBERS], "link"),
    "lose-data": Fault(partial(links.lose, control=False), _MEMBERS, "link"),
    "lose-marks": Fault(links.lose_marks, BACKENDS, "link"),
    "cut-control": Fault(partial(links.cut, control=True), [LEADER, *_MEMBERS], "link"),
    "cut-data": Fault(partial(links.cut, control=False), _MEMBERS, "link"),
    "cut-control-one-way": Fault(partial(links.cut_one_way, control=True), [LEADER, *_MEMBERS],
                                 "link"),
    "cut-data-one-way": Fault(partial(links.cut_one_way, control=False), _MEMBERS, "link"),
    "remove-and-add-backend": Fault(pools.remove_and_add, [SPARE], "pool", first_alone=True),
    "drain-backend": Fault(pools.drain, LASTING_BACKENDS, "pool"),
    "link-down": Fault(interfaces.link_down, BACKENDS, "interfaces"),
    "move-to-bridge": Fault(interfaces.move_to_bridge, BACKENDS, "interfaces"),
    "stray-interface": Fault(interfaces.add_stray, BACKENDS, "interfaces"),
    "change-mtu": Fault(interfaces.change_mtu, BACKENDS, "interfaces"),
    "watch": Fault(watches.watch_states, [LEADER], "watch", shortest=1),
    "watch-with-saves": Fault(watches.watch_with_saves, [LEADER], "watch", shortest=1),
}
