"""Who a node is: its role and its name."""

from typing import Literal, NamedTuple

from protocol.text import file_stem

Role = Literal["relay", "user", "air"]


class Node(NamedTuple):
    """A user may well be called "relay", so a name alone does not say who is meant."""

    role: Role
    name: str

    @classmethod
    def user(cls, name: str) -> Node:
        return cls("user", name)

    @classmethod
    def relay(cls, name: str | None) -> Node:
        """Only one of several relays has a name. In its own folder of keys, each of them is plain RELAY."""
        return cls("relay", name or "relay")

    @classmethod
    def from_stored(cls, name: str | None) -> Node:
        """Key files and the air's messages hold a user's name, or null for the relay."""
        return RELAY if name is None else cls.user(name)

    @property
    def stored_name(self) -> str | None:
        return self.name if self.role == "user" else None

    @property
    def stem(self) -> str:
        """The name of its files, without their suffix. No user's can be the relay's or the air's."""
        if self.role == "user":
            return file_stem(self.name)
        return "relay" if self == RELAY else f"relay+{file_stem(self.name)}"

    def __str__(self) -> str:
        return f"the {self.role}" if self in (RELAY, AIR) else f"the {self.role} {self.name}"


RELAY = Node("relay", "relay")
AIR = Node("air", "air")
