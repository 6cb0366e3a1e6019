"""The relay: it prices its power, shares it, and keeps the ledger. Internal; use `relaymarket.run_relay`.

relay        the table of phases, and the answer to each message
open_round   what has come in for the round that is open
seller       the price, the grants, and the messages that announce them
schedule     when the next round starts
connections  who has joined; `suspensions` says who has to sit out
events       what those ask of the world. None of them does I/O
driver       carries the events out: it commits to `ledger/`, and sends
server       the sockets, and the loop
"""
