from resmooth.cli import main

main()
