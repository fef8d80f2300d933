"""Run as a script: kill the command at random moments, in forks that spare each its start-up.

Arguments: the dataset, a folder, the number of trials and the command's options. Each trial leaves
`<n>-killed`, a copy of the tree after a first kill, and `<n>`, the tree after a second kill and a
last, whole run. Even trials die after a random time, and odd ones at a random file operation.
"""

import os
import random
import shutil
import signal
import sys
import time
from pathlib import Path

from neurodecon_cli.main import main

FILE_EVENTS = ("open", "os.rename", "os.remove", "os.mkdir", "os.rmdir", "os.truncate")


def command(out):
    arguments = ["sparse", sys.argv[1], str(out), "participant", *sys.argv[4:]]
    return main.main(arguments, standalone_mode=False) or 0


def forked(out, on_file_event=None, seconds=0.0):
    """The exit code of a fork that runs the command, and is killed after `seconds` if given."""
    pid = os.fork()
    if pid == 0:
        status = 1
        try:
            if on_file_event:
                sys.addaudithook(lambda event, _: event in FILE_EVENTS and on_file_event())
            signal.setitimer(signal.ITIMER_REAL, seconds)  # SIGALRM ends it as abruptly as SIGKILL
            status = command(out)
        finally:
            os._exit(status)
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])


def dying_after(count):
    def on_file_event():
        nonlocal count
        count -= 1
        if count < 0:
            os.kill(os.getpid(), signal.SIGKILL)

    return on_file_event


def interrupt(folder, n_trials):
    assert command(folder / "unbroken") == 0
    counter, began = os.open(folder / "events", os.O_WRONLY | os.O_CREAT), time.monotonic()
    assert forked(folder / "measured", lambda: os.write(counter, b".")) == 0
    seconds, n_events = time.monotonic() - began, os.fstat(counter).st_size
    rng = random.Random(0)
    for trial in range(n_trials):
        out = folder / str(trial)
        out.mkdir()
        for kill in range(2):
            if trial % 2:
                code = forked(out, dying_after(rng.randrange(n_events)))
            else:
                code = forked(out, seconds=rng.uniform(1e-3, seconds))
            assert code <= 0, code
            print("killed" if code else "finished", flush=True)
            if kill == 0:
                shutil.copytree(out, folder / f"{trial}-killed")
        assert forked(out) == 0


if __name__ == "__main__":
    interrupt(Path(sys.argv[2]), int(sys.argv[3]))
