from relaymarket.cli import main

main()
