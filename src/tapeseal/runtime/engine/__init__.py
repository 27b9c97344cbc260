"""The choke point: every action is put to policies, checked against limits, run, counted and announced."""
