"""Redis's own programs, run unmodified against a cluster's VIP."""

from ..context import Context
from ..errors import require
from ..lab import VIP, Finished

BENCHMARKS = "runs of redis-benchmark"  # In the tally.
SLOTS_MOVED = 150  # By each reshard.


def _last_words(done: Finished) -> str:
    return " ".join((done.stdout + done.stderr).splitlines()[-4:])


class ClusterTools:
    def __init__(self, context: Context, port: int) -> None:
        self._context = context
        self._port = str(port)
        self._running: set[str] = set()

    def find_idle(self) -> str:
        idle = {"benchmark", "reshard"} - self._running
        return f"not running: {sorted(idle)}" if idle else ""

    def benchmark(self) -> None:
        """It gives up on some redirections, so a run that fails is only counted."""
        done = self._run("benchmark", "timeout", "20", "redis-benchmark", "--cluster", "-h", VIP,
                         "-p", self._port, "-t", "set,get", "-n", "3000", "-c", "6", "-r", "100",
                         "-q")
        if done.returncode:
            self._context.fault_log.write(
                f"redis-benchmark ends with {done.returncode}: {_last_words(done)}")
        self._context.tally.add(f"failed {BENCHMARKS}" if done.returncode else BENCHMARKS)

    def reshard(self) -> None:
        """Moves slots from the master with the most to the one with the fewest."""
        self._context.threads.wait_for(self._find_disorder)
        masters = self._masters_by_slots()
        done = self._run("reshard", *self._manage("reshard"), "--cluster-from", masters[-1],
                         "--cluster-to", masters[0], "--cluster-slots", str(SLOTS_MOVED),
                         "--cluster-yes")
        require(done.returncode == 0, f"a reshard fails, with no fault: {_last_words(done)}")
        self._context.tally.add("reshards")

    def close_open_slots(self) -> str:
        """A backup from amid a reshard has its slot still on the move, which bars the next one."""
        problem = self._find_disorder()
        if "slots are open" in problem:
            self._context.tally.add("runs of redis-cli --cluster fix")
            self._run("fix", *self._manage("fix"), "--cluster-yes")
        return problem

    def _find_disorder(self) -> str:
        done = self._run("check", *self._manage("check"))
        complaints = [line for line in done.stdout.splitlines() if "[ERR" in line or "[WAR" in line]
        return f"the cluster is not in order: {complaints} {done.stderr}" if done.returncode else ""

    def _masters_by_slots(self) -> list[str]:
        nodes = self._context.lab.run("client", "redis-cli", "-h", VIP, "-p", self._port,
                                      "CLUSTER", "NODES")
        slots = {}
        for words in map(str.split, nodes.strip().splitlines()):
            if "master" in words[2]:
                ranges = [[int(end) for end in word.split("-")] for word in words[8:]]
                slots[words[0]] = sum(ends[-1] - ends[0] + 1 for ends in ranges)
        return sorted(slots, key=slots.__getitem__)

    def _manage(self, verb: str) -> list[str]:
        return ["redis-cli", "--cluster", verb, f"{VIP}:{self._port}"]

    def _run(self, name: str, *command: str) -> Finished:
        self._running.add(name)
        done = self._context.lab.try_run("client", *command)
        self._running.remove(name)
        return done
