from simulator._cli import main

main()
