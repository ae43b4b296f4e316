from typing import Any

import click

from vos_stream.cli import asking


@click.command()
@click.argument("user", type=asking.user)
@click.argument("other", type=asking.user)
@asking.asking_options
def query(user: str, other: str, **how: Any) -> None:
    """Say how alike two users are: ask a running service, or give --data."""
    if reply := asking.ask({"user": user, "other": other}, **how):
        asking.print_pairs([reply])
