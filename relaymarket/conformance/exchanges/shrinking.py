"""Cuts a failing script down to a short one that fails in the same way."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from relaymarket.conformance.exchanges.script import Script, Step

Steps = tuple[Step, ...]


def shrink(script: Script, failing_step: Callable[[Script], int | None], may_go_on: Callable[[], bool]) -> Script:
    """`failing_step` plays a script, and gives the number of the step at which it fails, or None if it does not."""
    tried: set[Steps] = {script.steps}
    while may_go_on():
        for steps in _simpler(script.steps):
            if steps in tried or not may_go_on():
                continue
            tried.add(steps)
            if (last := failing_step(replace(script, steps=steps))) is not None:
                script = replace(script, steps=steps[:last])
                break
        else:
            break
    return script


def _simpler(steps: Steps) -> Iterator[Steps]:
    """The likeliest first. A play is costly, and the cause of a failure is most often in the last few steps."""
    keep = 1
    while keep < len(steps):
        yield steps[-keep:]
        keep *= 2

    # All the steps of one action at once, which gets rid of most of a mixture.
    for action in dict.fromkeys(step.action for step in steps):
        yield tuple(step for step in steps if step.action is not action)

    width = len(steps) // 2
    while width:
        for start in range(0, len(steps), width):
            yield steps[:start] + steps[start + width :]
        width //= 2

    for place, step in enumerate(steps):
        for count in 1, step.count // 2, step.count * 3 // 4, step.count * 7 // 8, step.count - 1:
            if 1 <= count < step.count:
                yield (*steps[:place], replace(step, count=count), *steps[place + 1 :])
