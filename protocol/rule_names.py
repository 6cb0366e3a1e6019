"""How a researcher's rule is named, in a flag and on the wire. Nothing here loads one."""

from pathlib import PurePath


def names_rule(text: str) -> bool:
    """Whether the text has the form FILE.py:NAME or module:NAME.

    >>> names_rule("lab/rules.py:mine"), names_rule("lab.rules:mine"), names_rule("0.5x")
    (True, True, False)
    """
    home, _, attribute = text.rpartition(":")
    is_module = all(part.isidentifier() for part in home.split("."))
    return attribute.isidentifier() and (home.endswith(".py") or is_module)


def rule_name(text: str) -> str:
    """The name by which others know the rule that the text names. It tells nothing of folders.

    >>> rule_name("/home/ada/rules.py:mine"), rule_name("lab.rules:mine")
    ('rules.py:mine', 'rules.py:mine')
    """
    home, _, attribute = text.rpartition(":")
    file = PurePath(home).name if home.endswith(".py") else home.rpartition(".")[2] + ".py"
    return f"{file}:{attribute}"


def is_own_rule(value: object) -> bool:
    """Whether a setting's value is a researcher's rule, loaded or only named."""
    return callable(value) or (isinstance(value, str) and ":" in value and names_rule(value))


def public_name(value: object) -> str:
    """What the wire calls a built-in choice or a rule. A loaded rule's text is its name.

    >>> public_name("vcg"), public_name("/home/ada/rules.py:mine")
    ('vcg', 'rules.py:mine')
    """
    return rule_name(value) if isinstance(value, str) and names_rule(value) else str(value)
