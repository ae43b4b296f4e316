import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from vos_stream.cli.options import option
from vos_stream.errors import VosError, printable
from vos_stream.units import format_size


@click.command()
@click.argument("folder", metavar="DIR", type=click.Path(exists=True, path_type=Path))
@option("--json", "as_json", is_flag=True, help="Print a list with one object a file.")
def inspect(folder: Path, as_json: bool) -> None:
    """Verify and describe the checkpoints in a state folder, or one file.

    Two shards are equal bit for bit exactly when their content hashes are. Exits with 1 if any
    file is damaged.
    """
    paths = [folder] if folder.is_file() else sorted(folder.rglob("*.vos"))
    reports = [report for path in paths if (report := _examine(path))]
    if not reports:
        raise VosError(f"There are no checkpoints in {folder}. Give a worker's --state-dir.")
    if as_json:
        click.echo(json.dumps(reports, indent=2))
    else:
        _print([report for report in reports if report["status"] == "ok"])
    if bad := [report for report in reports if report["status"] != "ok"]:
        for report in bad:
            click.echo(
                printable(f"{report['file']} is {report['status']}: {report['error']}"), err=True
            )
        raise VosError(
            f"{len(bad)} of {len(reports)} files cannot be used. "
            "In place of a damaged one, a worker uses the one before it, or replays the topic."
        )


def _examine(path: Path) -> dict[str, Any] | None:
    from vos_stream.service.state import checkpoints
    from vos_stream.sketch import storage
    from vos_stream.sketch.arrays import DamagedError

    try:
        size = path.stat().st_size
        state, header = storage.read(path)
        source = asdict(checkpoints.describe(path, header).source) if header.source else {}
    except FileNotFoundError:  # pruned by a running worker
        return None
    except (VosError, OSError) as error:
        status = "damaged" if isinstance(error, DamagedError) else "unreadable"
        return {"file": str(path), "status": status, "error": str(error)}
    return {
        "file": str(path),
        "status": "ok",
        "file_bytes": size,
        **source,
        "params": state.params.in_effect(),
        "users": len(state.users),
        "edges": state.edges,
        "negative_users": state.users.negative,
        "beta": state.store.beta,
        "memory_bytes": state.nbytes,
        "content_hash": storage.content_hash(state),
    }


def _print(reports: list[dict[str, Any]]) -> None:
    from vos_stream.cli.tables import print_table

    for setup in dict.fromkeys(map(_setup, reports)):
        click.echo(printable(setup))
        print_table(
            [
                "partition",
                "offset",
                "users",
                "edges",
                "beta",
                "memory",
                "file",
                "content",
                "status",
            ],
            [
                [
                    report.get("partition", "-"),
                    report.get("offset", "-"),
                    f"{report['users']:,}",
                    f"{report['edges']:,}",
                    f"{report['beta']:.5f}",
                    format_size(report["memory_bytes"]),
                    format_size(report["file_bytes"]),
                    report["content_hash"][:12],
                    report["status"],
                ]
                for report in reports
                if _setup(report) == setup
            ],
        )


def _setup(report: dict[str, Any]) -> str:
    origin = f"topic {report['topic']} (id {report['topic_id']})" if "topic" in report else "sketch"
    return f"{origin}: {', '.join(f'{name} {value}' for name, value in report['params'].items())}"
