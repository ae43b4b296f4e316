from typing import Any

import click

from vos_stream.cli import asking
from vos_stream.cli.options import option


@click.command()
@click.argument("user", type=asking.user)
@option("--top", type=click.IntRange(min=1), default=10, help="How many users to list.")
@option(
    "--candidate",
    "candidates",
    type=asking.user,
    multiple=True,
    help="Rank only these users. May be repeated.",
)
@asking.asking_options
def similar(user: str, top: int, candidates: tuple[str, ...], **how: Any) -> None:
    """Ask a running service who is most like a user."""
    query = {"user": user, "top": top} | ({"candidates": candidates} if candidates else {})
    if reply := asking.ask(query, **how):
        if reply["similar"]:
            asking.print_pairs(reply["similar"])
        else:
            click.echo(f"No similar user found; this one has {reply['user_items']:,} items.")
