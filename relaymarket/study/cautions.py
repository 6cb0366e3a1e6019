"""What a study says before it starts, where its rows could mislead."""

import logging

from protocol.text import first_few
from relaymarket.study.setting import Setting
from relaymarket.study.state import rules_with_state

log = logging.getLogger("relaymarket.study")


def warn_of_settings(settings: list[Setting], has_episodes: bool) -> None:
    scenario, keys = settings[0].scenario, settings[0].point
    with_state = {
        name
        for setting in settings
        for place in range(len(setting.schemes))
        for name in rules_with_state(setting, place)
    }
    if with_state and not has_episodes:
        log.warning(
            "What %s does depends on earlier rounds, but a trial is a round taken at random. Those means are not a "
            "run's, and have no standard errors. Give --episodes.",
            first_few(sorted(with_state), 3),
        )
    relays = [relay for setting in settings for relay in setting.each_relay]
    if not any(relay.is_random or relay.has_own_rules for relay in relays):
        log.warning(
            "The channels of %s never change, so every trial is the same. [fading] makes them random.", scenario.path
        )
    if "rounds" in keys and not (scenario.follows_trace or has_episodes):
        log.warning("rounds changes no mean: a study draws --trials rounds, however long a run would be.")
    holds_prices = any(relay.scenario.terms.reprice_every > 1 for relay in relays)
    has_own_rules = any(relay.has_own_rules for relay in relays)
    if "fading.correlation" in keys and not (holds_prices or with_state or (has_episodes and has_own_rules)):
        log.warning("fading.correlation changes no mean while every price is fresh. Try --reprice-every 5.")
    for key in keys:
        if key.startswith("radio.") and key != "radio.pilots":
            log.warning("%s changes no mean: of the radio, a study takes only radio.pilots.", key)
