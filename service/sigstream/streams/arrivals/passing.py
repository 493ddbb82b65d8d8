"""The numbers of the messages that `where` has passed over, which are not worth waiting for."""

from sigstream_pipelines import State

_MOST_SCATTERED = 256  # Numbers kept that lie beyond a message that is still missing.


class Passed:
    """They may be another device's, on the same topic. So they never make a message a repeat, and
    once one of them has also been used, none is heeded any more.
    """

    __slots__ = ("_foreign", "_run", "_scattered")

    def __init__(self, state: State) -> None:
        self._run = range(*state.get("run", (0, 0)))  # It follows a number that was used.
        self._scattered: set[int] = set(state.get("scattered", ()))
        self._foreign: bool = state.get("foreign", False)

    def add(self, seq: int, last: int) -> None:
        """`last` is the latest number that was used."""
        self._foreign |= seq == last
        if seq == self.next_after(last):
            self._run = range(last + 1, seq + 1)
        elif seq > last and len(self._scattered) < _MOST_SCATTERED:
            self._scattered.add(seq)

    def came(self, seq: int) -> None:
        """A message that `where` lets through has this number."""
        self._foreign |= seq in self._run or seq in self._scattered

    def next_after(self, last: int) -> int:
        """The first number after `last` that may yet come."""
        if self._foreign:
            return last + 1
        following = self._run.stop if last + 1 in self._run else last + 1
        while following in self._scattered:
            following += 1
        self._run = range(last + 1, following)
        self._scattered = {seq for seq in self._scattered if seq > following}
        return following

    def save(self) -> State:
        run, scattered = (self._run.start, self._run.stop), sorted(self._scattered)
        return {"run": run, "scattered": scattered, "foreign": self._foreign}
