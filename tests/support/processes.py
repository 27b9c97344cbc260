"""Tapeseal's servers, as real processes."""

import json
import os
import subprocess
import sys
import time


def until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return result


class Command:
    def __init__(self, arguments, environment):
        self.process = subprocess.Popen(
            [sys.executable, "-m", "tapeseal", *map(str, arguments)],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def line(self):
        return self.process.stdout.readline() or self.failed()

    def failed(self):
        raise AssertionError(self.process.stderr.read())

    def event(self, name):
        while (event := json.loads(self.line()))["type"] != name:
            pass
        return event

    def wait(self):
        errors = self.process.communicate(timeout=40)[1]
        assert "Traceback" not in errors, errors
        return self.process.returncode, errors

    def stop(self):
        self.process.terminate()
        return self.wait()

    def kill(self):
        if self.process.poll() is None:
            self.process.kill()
            self.process.communicate()
