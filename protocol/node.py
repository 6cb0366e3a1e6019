"""Who a node is: its role and its name."""

from typing import Literal, NamedTuple

from protocol.text import file_stem

Role = Literal["relay", "user", "air"]


class Node(NamedTuple):
    """A user may well be called "relay", so a name alone does not say who is meant."""

    role: Role
    name: str

    @classmethod
    def user(cls, name: str) -> "Node":
        return cls("user", name)

    @classmethod
    def from_stored(cls, name: str | None) -> "Node":
        """Key files and the air's messages hold a user's name, or null for the relay."""
        return RELAY if name is None else cls.user(name)

    @property
    def stored_name(self) -> str | None:
        return self.name if self.role == "user" else None

    @property
    def stem(self) -> str:
        """The name of its files, without their suffix. No user's can be the relay's or the air's."""
        return {"user": file_stem(self.name), "relay": "relay", "air": "relay+air"}[self.role]

    def __str__(self) -> str:
        return f"the user {self.name}" if self.role == "user" else f"the {self.role}"


RELAY = Node("relay", "relay")
AIR = Node("air", "air")
