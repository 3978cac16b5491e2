"""Changes to a backend's interfaces, under its agent."""

from ..lab import address_of, ipv6_address_of
from .fault import Injection


def link_down(fault: Injection) -> None:
    _change(fault, ["link set eth0 down"], ["link set eth0 up", *_addresses(fault.target, "eth0")])


def move_to_bridge(fault: Injection) -> None:
    mac = fault.context.lab.run(fault.target, "cat", "/sys/class/net/eth0/address").strip()
    _change(fault,
            [f"link add br0 address {mac} up type bridge mcast_snooping 0",
             "link set eth0 master br0", "address flush dev eth0 scope global",
             *_addresses(fault.target, "br0")],
            ["link delete br0", *_addresses(fault.target, "eth0")])


def add_stray(fault: Injection) -> None:
    _change(fault, ["link add stray0 up type veth peer name stray1", "link set stray1 up"],
            ["link delete stray0"])


def change_mtu(fault: Injection) -> None:
    mtu = fault.chance.choice([1300, 1450, 1600])
    fault.log(f"sets {mtu}")
    _change(fault, [f"link set eth0 mtu {mtu}"], ["link set eth0 mtu 1500"])


def _change(fault: Injection, do: list[str], undo: list[str]) -> None:
    fault.context.lab.ip(fault.target, *do)
    fault.hold()
    fault.context.lab.ip(fault.target, *undo)


def _addresses(backend: str, device: str) -> list[str]:
    return [f"address replace {address_of(backend)}/24 dev {device}",
            f"address replace {ipv6_address_of(backend)}/64 dev {device} nodad",
            f"route replace default via 198.18.1.1 dev {device}",
            f"route replace default via 2001:db8:1::1 dev {device}"]
