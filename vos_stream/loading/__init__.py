"""Publishing a file's events exactly once, however the load is cut short.

Every message carries its load's id and its own number. The `journal` says, before each window of
events is sent, how many came before it and where the topic ended. So a resumed load reads the
topic from there to learn which of the window's events were `delivered`, and the `loader` sends the
rest. Acknowledgements alone could not say: they are no prefix across partitions, and die with the
process.
"""

from vos_stream.loading.loader import PARTITIONERS, Loader, LoadOptions

__all__ = ["PARTITIONERS", "LoadOptions", "Loader"]
