from mpccgen.cli import main

main()
