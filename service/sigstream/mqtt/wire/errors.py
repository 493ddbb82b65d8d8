"""The ways in which a connection ends."""

from typing import Literal

from sigstream.mqtt.listener import Refusal


class LinkError(Exception):
    """Why a connection ended or never began, in words for the operator."""


class Dropped(LinkError):
    """The broker or the network ended it. `refusal` is the broker's reason, if it gave one."""

    def __init__(self, cause: str, refusal: Refusal | None = None) -> None:
        super().__init__(cause)
        self.refusal = refusal


class Unanswered(LinkError):
    """The broker kept silent."""


class Declined(LinkError):
    """The broker may take us on other terms. `over` is what it objects to, as far as is known."""

    def __init__(
        self, cause: str, over: Literal["version", "retain", "qos", "hang-up", "silence"]
    ) -> None:
        super().__init__(cause)
        self.over = over
