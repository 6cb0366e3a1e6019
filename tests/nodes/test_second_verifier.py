"""The thread that verifies ahead of the relay saves it work, and cannot make it take a bad signature."""

from collections import deque
from contextlib import closing

from protocol import codec, keys
from protocol.messages import Report, Stamp
from protocol.node import Node
from relay_node.second_verifier import Arrival, SecondVerifier


def test_each_result_is_ready_and_right(monkeypatch):
    verified, verifies = [], keys.verifies
    monkeypatch.setattr(keys, "verifies", lambda *arguments: verified.append(arguments) or verifies(*arguments))
    secrets = [keys.SecretKey.generate(Node.user(f"user {number}")) for number in range(10)]
    listed = {secret.curve: secret.public for secret in secrets}
    waiting, signed = deque(), []
    for secret, signer in zip(secrets, [secrets[1], *secrets[1:]], strict=True):
        report = Report(**Stamp("0" * 32, 0, 1).header, name=secret.name, a=1.0, b=1.0, salt=bytes(16))
        body = codec.encode(report)
        signature = codec.sign(body, signer)
        signed.append((body, signature, listed[secret.curve]))
        waiting.append(Arrival(b"route", secret.curve, codec.to_frame(body, signature)))
    waiting += [Arrival(b"route", secrets[2].curve, b"\xc1"), Arrival(b"route", "not listed", waiting[3].frame)]

    with closing(SecondVerifier(listed)) as verifier:
        verifier.help_with(waiting)
    assert len(verified) == 10
    assert [codec.verify(*each) for each in signed] == [False] + [True] * 9
    assert len(verified) == 10
