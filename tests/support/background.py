"""Work that runs on a thread for the length of a `with` block."""

import threading


class Background:
    """A subclass's `_run` returns once `_stop` is set. What it raises is raised at the end."""

    def __init__(self):
        self._stop, self._failure = threading.Event(), None
        self._thread = threading.Thread(target=self._run_keeping_failure)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *exception):
        self._stop.set()
        self._thread.join()
        if self._failure:
            raise self._failure

    def _run_keeping_failure(self):
        try:
            self._run()
        except BaseException as error:
            self._failure = error
