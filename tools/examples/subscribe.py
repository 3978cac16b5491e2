#!/usr/bin/python3
"""Prints the packets that each backend had received, for each accepted snapshot of a VIP.

It needs python3-grpcio, and modules made from the installed .proto files; see docs/examples.md.
"""

import argparse
import os
import sys

# Or gRPC would miss the controller's pings while the output blocks. It reads this as it loads.
os.environ.setdefault("GRPC_CLIENT_CHANNEL_BACKUP_POLL_INTERVAL_MS", "100")

import grpc  # noqa: E402
from beaver.v1 import admin_pb2, admin_pb2_grpc  # noqa: E402


def connect(target: str, tls: str | None) -> grpc.Channel:
    """A Unix socket needs no certificate. For TCP, `tls` is a file from "beaverctl pki issue"."""
    if tls is None or target.startswith("unix:"):
        return grpc.insecure_channel(target)
    with open(tls, "rb") as file:
        pem = file.read()
    credentials = grpc.ssl_channel_credentials(pem, pem, pem)
    name = ("grpc.ssl_target_name_override", "controller.beaver.internal")
    return grpc.secure_channel(target, credentials, [name])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("vip")
    parser.add_argument("--rate", type=float, default=10, help="snapshots a second")
    parser.add_argument("--count", type=int, default=0, help="stop after this many")
    arguments = parser.parse_args()

    target = os.environ.get("BEAVER_CONTROLLER", "unix:/run/beaver/controller.sock")
    admin = admin_pb2_grpc.AdminStub(connect(target.split(",")[0], os.environ.get("BEAVER_TLS")))
    request = admin_pb2.WatchRequest(
        vip=arguments.vip, rate_hz=arguments.rate, count=arguments.count, with_state=True
    )
    for event in admin.Watch(request):
        if not event.HasField("snapshot"):
            continue
        counts = {
            backend.name: sum(row.packets for r in backend.recorders for row in r.traffic.rows)
            for backend in event.snapshot.backends
        }
        print(event.snapshot.id, counts, flush=True)


if __name__ == "__main__":
    try:
        main()
    except grpc.RpcError as error:
        sys.exit(f"subscribe.py: {error.details()}")
    except (OSError, ValueError) as error:
        sys.exit(f"subscribe.py: {error}")
    except KeyboardInterrupt:
        pass
