"""What a new model does differently: align, diff, rerun, report."""
