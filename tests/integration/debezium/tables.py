"""The shapes that a follows table takes, and an application that keeps changing one."""

import random
from dataclasses import dataclass, field

USERS = range(1, 13)
ITEMS = range(1, 16)

_FLATTEN = {
    "transforms": "flat",
    "transforms.flat.type": "io.debezium.transforms.ExtractNewRecordState",
}
_SCHEMAS = {"key.converter.schemas.enable": "true", "value.converter.schemas.enable": "true"}


@dataclass(frozen=True)
class Shape:
    """How a table, its connector and its worker differ from those in the manual."""

    key: str | None = "bigserial"  # the type of the column `id`; with none, the edge is the key
    ids: str = "bigint"
    full_identity: bool = False
    soft_deletes: bool = False
    connector: dict[str, str] = field(default_factory=dict)
    options: tuple[str, ...] = ()

    def create(self) -> str:
        key = f"id {self.key} PRIMARY KEY, UNIQUE" if self.key else "PRIMARY KEY"
        return f"""
            CREATE TABLE follows (
                follower_id {self.ids} NOT NULL, followee_id {self.ids} NOT NULL,
                muted boolean NOT NULL DEFAULT false, deleted_at timestamptz,
                {key} (follower_id, followee_id));
            ALTER TABLE follows REPLICA IDENTITY {"FULL" if self.full_identity else "DEFAULT"};
        """

    def changes(self, rng: random.Random, count: int) -> str:
        return "\n".join(f"{self._change(rng)};" for _ in range(count))

    def _change(self, rng: random.Random) -> str:
        user, other, item, new = *rng.sample(USERS, 2), *rng.sample(ITEMS, 2)

        def row(user, item):
            return f"follower_id = '{user}' AND followee_id = '{item}'"

        def move(to_user, to_item):
            return (
                f"UPDATE follows SET follower_id = '{to_user}', followee_id = '{to_item}' WHERE "
                f"{row(user, item)} "
                f"AND NOT EXISTS (SELECT FROM follows WHERE {row(to_user, to_item)})"
            )

        updates = ["muted = NOT muted"]
        updates += ["id = DEFAULT"] * bool(self.key)
        updates += [
            "deleted_at = now()",
            "deleted_at = now()",
            "deleted_at = NULL",
        ] * self.soft_deletes
        return rng.choice(
            [
                *[f"INSERT INTO follows VALUES ('{user}', '{item}') ON CONFLICT DO NOTHING"] * 4,
                *[f"DELETE FROM follows WHERE {row(user, item)}"] * 2,
                *(f"UPDATE follows SET {update} WHERE {row(user, item)}" for update in updates),
                move(user, new),
                move(other, item),
                f"BEGIN; DELETE FROM follows WHERE follower_id = '{user}'; ROLLBACK",
            ]
        )


SHAPES = {
    "surrogate": Shape(),
    "surrogate_full": Shape(full_identity=True),
    "composite": Shape(key=None, ids="text"),
    "composite_full_untracked": Shape(key=None, full_identity=True, options=("--repeats=exact",)),
    "uuid_numeric": Shape(key="uuid DEFAULT gen_random_uuid()", ids="numeric(20, 0)"),
    "soft": Shape(soft_deletes=True, options=("--deleted-field=deleted_at",)),
    "flat": Shape(connector=_FLATTEN),
    "flat_rewritten_soft_schemas": Shape(
        ids="numeric",
        soft_deletes=True,
        connector=_FLATTEN
        | _SCHEMAS
        | {
            "transforms.flat.delete.tombstone.handling.mode": "rewrite",
            "decimal.handling.mode": "precise",
        },
        options=("--deleted-field=deleted_at",),
    ),
    "compacted": Shape(
        connector={
            "topic.creation.default.cleanup.policy": "compact",
            "topic.creation.default.segment.ms": "1000",
            "topic.creation.default.min.cleanable.dirty.ratio": "0",
        }
    ),
}
