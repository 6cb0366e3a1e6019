"""The market that a user was started for. It takes part in no other: docs/extensions.md, section 14."""

from dataclasses import dataclass
from typing import NamedTuple

from protocol import messages as m


class PricePolicy(NamedTuple):
    """The terms that say how the price is set."""

    policy: m.PolicyKind
    policy_value: float = 0.0
    price_rule: str = ""

    def __str__(self) -> str:
        words = {"rule": self.price_rule, "fixed": f"{self.policy_value:g}", "multiple": f"{self.policy_value:g}x"}
        return words.get(self.policy, self.policy)


@dataclass(frozen=True)
class Market:
    scheme: str = "ksbs"  # This is the scheme's name on the wire, or "any".
    price: PricePolicy | None = None  # None accepts whatever is announced.
    open_book: bool = False
    radio: bool = False

    def hello(self, name: str) -> m.Hello:
        extensions = [m.PROVABLE_CHARGES, m.RULES]
        if self.open_book:
            extensions.append(m.OPEN_BOOK)
        if self.radio:
            extensions.append(m.RADIO)
        return m.Hello(version=m.VERSION, name=name, extensions=tuple(extensions), scheme=self.scheme)

    def differs_at_welcome(self, welcome: m.Welcome) -> str | None:
        """How the relay's market differs, as far as its WELCOME shows."""
        if m.RULES not in welcome.extensions and self.scheme not in ("ksbs", m.ANY_SCHEME):
            return f"it knows only the scheme ksbs, and this user was started for {self.scheme}"
        return self._kind_differs(m.OPEN_BOOK in welcome.extensions, m.RADIO in welcome.extensions)

    def differs_at_open(self, opened: m.Open) -> str | None:
        if self.scheme not in (opened.scheme, m.ANY_SCHEME):
            return (
                f"its scheme is {opened.scheme}, and this user was started for {self.scheme}. "
                "Give both the same --scheme, or give this user --scheme any"
            )
        if self.price and self.price != (price := PricePolicy(opened.policy, opened.policy_value, opened.price_rule)):
            return f"its price is {price}, and this user was started for {self.price}. Give both the same --price"
        return self._kind_differs(opened.open_book, opened.radio)

    def _kind_differs(self, open_book: bool, radio: bool) -> str | None:
        if (open_book, radio) == (self.open_book, self.radio):
            return None
        if open_book != self.open_book:
            theirs, what, flag = open_book, "an open book", "--open-book"
        else:
            theirs, what, flag = radio, "a radio", "--air"
        how = f"it has {what}, and this user has not" if theirs else f"this user has {what}, and it has not"
        return f"{how}. Give {flag} to both, or to neither"
