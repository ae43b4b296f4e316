from vos_stream.cli import main

main()
