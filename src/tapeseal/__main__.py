from tapeseal.cli import main

main(prog_name="tapeseal")
