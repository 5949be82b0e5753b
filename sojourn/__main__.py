from sojourn.cli import main

main(prog_name="sojourn")
