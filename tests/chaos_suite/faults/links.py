"""Loss and cuts, by nftables on the router's end of a host's link."""

import re

from ..lab import CONTROL_SUBNET, SLBS
from .fault import Injection

# By hook: the direction as the host sees it, and the field that holds its peer's address.
_HOOKS = {"ingress": ("sends", "daddr"), "egress": ("receives", "saddr")}


def lose(fault: Injection, control: bool) -> None:
    _drop(fault, control, list(_HOOKS), fault.chance.choice([10, 20, 30]))


def cut(fault: Injection, control: bool) -> None:
    _drop(fault, control, list(_HOOKS), 100)


def cut_one_way(fault: Injection, control: bool) -> None:
    _drop(fault, control, [fault.chance.choice(list(_HOOKS))], 100)


def lose_marks(fault: Injection) -> None:
    """The backend stays a member, but only the service's own packets can make it cut."""
    _filter(fault, fault.target, {"egress": "udp dport 7422 counter drop"})


def _drop(fault: Injection, control: bool, hooks: list[str], percent: int) -> None:
    host = fault.find_host()
    rules = {}
    for hook in hooks:
        direction, peer = _HOOKS[hook]
        fault.log(f"drops {percent} % of what it {direction}")
        rule = f"numgen random mod 100 <= {percent - 1} counter drop"
        if host.startswith("backend"):  # Its one link carries both kinds.
            is_control = f"ip {peer} {CONTROL_SUBNET}"
            rule = f"{is_control} {rule}" if control else f"{is_control} accept; {rule}"
        rules[hook] = rule
    _filter(fault, f"{host}-data" if host in SLBS and not control else host, rules)


def _filter(fault: Injection, port: str, rules: dict[str, str]) -> None:
    """Lasts until it has dropped a packet."""
    lab, table = fault.context.lab, f"netdev {fault.name}"
    chains = "".join(
        f'chain on_{hook} {{ type filter hook {hook} device "{port}" priority 0; {rule}; }}\n'
        for hook, rule in rules.items())
    lab.run("router", "nft", "-f", "-", stdin=f"table {table} {{\n{chains}}}\n")
    fault.hold()
    fault.context.threads.wait_for(
        lambda: "" if re.search("packets [1-9]", lab.run("router", "nft", f"list table {table}"))
        else f"{fault.name} has found no packet to drop on {port}")
    lab.run("router", "nft", f"delete table {table}")
