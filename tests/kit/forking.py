"""`softsense ...` as a real process that is forked with its imports done, which saves seconds."""

import multiprocessing
import os
import subprocess
import sys

IS_AVAILABLE = "forkserver" in multiprocessing.get_all_start_methods()
_IMPORTS = ["softsense.cli.main", "softsense.cli.run", "softsense.cli.simulation.demo", __name__]


class Forked:
    """With the methods of `subprocess.Popen` that the tests use."""

    def __init__(self, arguments, log):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(_IMPORTS)
        self._process = context.Process(target=_run, args=(arguments, log, dict(os.environ)))
        self._process.start()
        self.pid, self.kill, self.terminate = (
            self._process.pid,
            self._process.kill,
            self._process.terminate,
        )

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("softsense", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)


def _run(arguments, log, environment):
    from softsense.cli.main import main

    os.chdir(log.parent)
    os.environ.clear()
    os.environ.update(environment)
    with log.open("w") as output:
        os.dup2(output.fileno(), 1)
        os.dup2(output.fileno(), 2)
    sys.argv = ["softsense", *arguments]
    main()
