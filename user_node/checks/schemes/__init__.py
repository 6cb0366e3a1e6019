"""The checks of each built-in scheme, by its name on the wire. Any other scheme has those of `by_its_code`."""

from user_node.checks.scheme import SchemeChecks
from user_node.checks.schemes import by_its_code, even, ksbs, nash, vcg

CHECKS = {"ksbs": ksbs.CHECKS, "nash": nash.CHECKS, "even": even.CHECKS, "vcg": vcg.CHECKS}


def checks_by_name(scheme: str) -> SchemeChecks:
    return CHECKS.get(scheme, by_its_code.CHECKS)
