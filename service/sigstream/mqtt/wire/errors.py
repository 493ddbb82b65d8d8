"""The ways in which a connection ends."""

from collections.abc import Sequence
from typing import Literal

from sigstream.mqtt.listener import Publication, Refusal

HANGS_UP = Refusal(0x80, "it hangs up")  # The only way that some brokers have to say no.


class LinkError(Exception):
    """Why a connection ended or never began, in words for the operator."""


class Dropped(LinkError):
    """The broker or the network ended it.

    refusal: the broker's reason, if it gave one.
    over_output: whether an output may be the cause.
    suspects: the outputs that may be, unless the broker has named one.
    """

    def __init__(
        self,
        cause: str,
        refusal: Refusal | None = None,
        suspects: Sequence[Publication] = (),
        over_output: bool = False,
    ) -> None:
        super().__init__(cause)
        self.refusal, self.suspects = refusal, suspects
        self.over_output = over_output or bool(suspects)


class Unanswered(LinkError):
    """The broker kept silent."""


class Declined(LinkError):
    """The broker may take us on other terms. `over` is what it objects to, as far as is known."""

    def __init__(
        self, cause: str, over: Literal["version", "retain", "qos", "status", "hang-up", "silence"]
    ) -> None:
        super().__init__(cause)
        self.over = over
