from mergecast.cli.main import main

main()
