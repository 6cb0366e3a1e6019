"""The messages of docs/protocol.md, section 3, and of docs/extensions.md.

Every number is bounded, which also keeps NaN out. Messages are built by keyword only, so that no value can land in the
wrong field. A field that has a default is left out on the wire while it has that value.
"""

from operator import attrgetter
from typing import Annotated, Final, Literal, NamedTuple, TypedDict, cast

from msgspec import Meta, Struct

from protocol.limits import (
    LARGEST,
    LEAST_WEIGHT,
    MAX_AMOUNT,
    MAX_COUNT,
    MAX_NAME,
    MAX_SECONDS,
    MAX_TEXT,
    MOST_WEIGHT,
    SMALLEST,
    in_range,
)
from protocol.step_limits import MAX_QUOTES
from protocol.text import UNSAFE

VERSION: Final = 1
# The encoder leaves a float out only if it is the very object that is the field's default, so senders use these.
ZERO: Final = 0.0
ONE: Final = 1.0

Count = Annotated[int, Meta(ge=0, le=MAX_COUNT)]
Amount = Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]
Share = Annotated[float, Meta(ge=0, le=1)]
Seconds = Annotated[float, Meta(gt=0, le=MAX_SECONDS)]
Weight = Annotated[float, Meta(ge=LEAST_WEIGHT, le=MOST_WEIGHT)]
Cost = Annotated[float, Meta(ge=0, le=LARGEST)]
Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME, pattern=rf"^[^{UNSAFE}]*\Z")]
Text = Annotated[str, Meta(max_length=MAX_TEXT)]
Digest = Annotated[bytes, Meta(min_length=32, max_length=32)]
Random = Annotated[bytes, Meta(min_length=16, max_length=16)]
RuleId = Annotated[str, Meta(pattern=r"^[a-z0-9-]{0,32}\Z")]
Extensions = Annotated[tuple[Annotated[str, Meta(max_length=32)], ...], Meta(max_length=16)]
PolicyKind = Literal["optimal", "clearing", "fixed", "multiple", "rule"]
FinalVerdict = Literal["accepted", "rejected", "silent"]
Unsettled = Literal["absent", "unknown"]


class Header(TypedDict):
    version: Literal[1]
    run: str
    restart: int
    round: int


class Stamp(NamedTuple):
    """Which round of which start of which run a message belongs to."""

    run: str
    restart: int
    round: int

    @property
    def header(self) -> Header:
        """The first fields of a message with this stamp, as in `Ping(**stamp.header)`."""
        return {"version": VERSION, "run": self.run, "restart": self.restart, "round": self.round}


class AnnouncedTerms(TypedDict):
    """What a relay promises in OPEN, and repeats in PRICE."""

    budget: float
    policy: PolicyKind
    policy_value: float
    reprice_every: int
    scheme: str
    price_rule: str
    open_book: bool
    radio: bool
    utility: str
    relaying: str
    cost: float
    negotiate: bool


_TERMS = tuple(AnnouncedTerms.__annotations__)
_term_values = attrgetter(*_TERMS)


class Message(Struct, frozen=True, kw_only=True, gc=False, omit_defaults=True, tag_field="type", tag=str.lower):
    version: Literal[1]


class Hello(Message, frozen=True, kw_only=True):
    name: Name
    extensions: Extensions = ()
    scheme: Name = "ksbs"
    utility: Name = "snr"
    relaying: Name = "af"


class Error(Message, frozen=True, kw_only=True):
    code: Annotated[str, Meta(max_length=32)]
    reason: Text


class Signed(Message, frozen=True, kw_only=True):
    body: bytes
    signature: Annotated[bytes, Meta(min_length=64, max_length=64)]


class Stamped(Message, frozen=True, kw_only=True):
    run: Annotated[str, Meta(pattern=r"^[0-9a-f]{32}\Z")]
    restart: Count
    round: Count

    @property
    def stamp(self) -> Stamp:
        # A round asks for a dozen stamps a user, and this way takes half as long as calling Stamp.
        return tuple.__new__(Stamp, (self.run, self.restart, self.round))


class Report(Stamped, frozen=True, kw_only=True):
    name: Name
    a: float
    b: float
    salt: Random
    secret_hash: Digest = b""
    last_round: Count = 0
    last_price: Digest = b""
    d: float = ZERO
    weight: Weight = ONE

    def __post_init__(self) -> None:
        for field, value in ("a", self.a), ("b", self.b), ("d", self.d):
            if not in_range(value):
                raise ValueError(f"Expected 0, or {SMALLEST} to {LARGEST}, got {value} - at `$.{field}`")


class Bid(Stamped, frozen=True, kw_only=True):
    """In a negotiation this takes the place of a REPORT, and tells nothing of the user's channel."""

    name: Name
    salt: Random
    secret_hash: Digest = b""


class Demand(Stamped, frozen=True, kw_only=True):
    step: Count
    powers: Annotated[tuple[Amount, ...], Meta(max_length=MAX_QUOTES)]


class Pass(Stamped, frozen=True, kw_only=True):
    pass


class Verdict(Stamped, frozen=True, kw_only=True):
    accepted: bool
    rule: RuleId = ""
    reason: Text = ""
    secret: Random = b""


class Recall(Stamped, frozen=True, kw_only=True):
    pass


class Ping(Stamped, frozen=True, kw_only=True):
    pass


class Bye(Stamped, frozen=True, kw_only=True):
    pass


class Welcome(Stamped, frozen=True, kw_only=True):
    ping: Seconds
    extensions: Extensions = ()


class WithTerms(Stamped, frozen=True, kw_only=True):
    budget: Annotated[float, Meta(ge=SMALLEST, le=LARGEST)]
    policy: PolicyKind
    policy_value: Annotated[float, Meta(ge=0, le=LARGEST)]
    reprice_every: Annotated[int, Meta(ge=1, le=MAX_COUNT)]
    scheme: Name = "ksbs"
    price_rule: Name = ""
    open_book: bool = False
    radio: bool = False
    utility: Name = "snr"
    relaying: Name = "af"
    cost: Cost = ZERO
    negotiate: bool = False

    @property
    def terms(self) -> AnnouncedTerms:
        return cast(AnnouncedTerms, dict(zip(_TERMS, _term_values(self), strict=True)))

    def has_terms_of(self, other: WithTerms) -> bool:
        return bool(_term_values(self) == _term_values(other))


class Open(WithTerms, frozen=True, kw_only=True):
    deadline: Seconds


class Quote(Stamped, frozen=True, kw_only=True):
    step: Count
    quotes: Annotated[tuple[tuple[Amount, Share], ...], Meta(min_length=1, max_length=MAX_QUOTES)]  # prices and ks


class Price(WithTerms, frozen=True, kw_only=True):
    held: bool
    price: Amount
    clearing_price: Amount
    k: Share
    allocated: Amount
    size: Count
    commitment: Digest
    previous_seal: Digest = b""


class Grant(Stamped, frozen=True, kw_only=True):
    grant: Amount
    payment: Amount
    index: Count
    proof: Annotated[bytes, Meta(max_length=1024)]


class BookEntry(Struct, frozen=True, kw_only=True, gc=False):
    report: bytes
    signature: bytes = b""
    grant: Amount
    payment: Amount


class Book(Stamped, frozen=True, kw_only=True):
    first: Count
    entries: tuple[BookEntry, ...]


class Settle(Stamped, frozen=True, kw_only=True):
    verdict: Literal[FinalVerdict, Unsettled]
    price: Amount
    k: Amount
    grant: Amount
    payment: Amount


class Pong(Stamped, frozen=True, kw_only=True):
    pass


class End(Stamped, frozen=True, kw_only=True):
    pass


class Step(Struct, frozen=True, gc=False):
    """What the relay favoured after a step of a negotiation, and the power that the users would then take."""

    price: Amount
    k: Share
    demand: Amount


class Totals(Stamped, frozen=True, kw_only=True):
    budget: Amount
    price: Amount
    k: Amount
    sold: Amount
    revenue: Amount
    present: Count
    reported: Count
    accepted: Count
    seconds: Amount
    cost: Cost = ZERO
    steps: tuple[Step, ...] = ()


class FeedEntry(Stamped, frozen=True, kw_only=True, tag="entry"):
    name: Name
    a: Amount
    b: Amount
    ideal: Amount
    grant: Amount
    payment: Amount
    verdict: FinalVerdict
    rule: RuleId = ""
    reason: Text = ""
    d: Amount = ZERO
    weight: Weight = ONE
