"""The client that writes the chain: write n + 1 is sent only after write n was confirmed."""

from .database import Database


class Writer:
    def __init__(self, database: Database) -> None:
        self.confirmed = 0
        self._database = database
        self._context = database.context
        self._last_error = "none"

    def write_next(self) -> None:
        try:
            self._database.write(self.confirmed + 1)
        except OSError as error:
            self._last_error = str(error)
            self._context.tally.add("writes of unknown fate")
            self._context.threads.sleep(0.02)
        else:
            self.confirmed += 1
            self._context.tally.add("writes")

    def await_progress(self, writes: int) -> None:
        goal = self.confirmed + writes
        self._context.threads.wait_for(
            lambda: "" if self.confirmed >= goal else
            f"the chain is stuck, with no fault in force; its last error: {self._last_error}")
