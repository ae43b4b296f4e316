"""What Debezium writes for changes to a PostgreSQL table. The real one is run by the slow suite."""

import base64
import json
from dataclasses import dataclass, field

from tests.support.encoders import wrapped

COLUMNS = {"format": "debezium", "user_field": "fan", "item_field": "star"}


@dataclass
class Table:
    key: tuple[str, ...] = ("id",)
    full: bool = False  # REPLICA IDENTITY FULL
    flatten: str | None = None  # "rewrite"; or what a delete becomes: "tombstone" or "null"
    schemas: bool = False
    ids_as: str = "int"  # or NUMERIC as "string", "decimal" or "struct"
    messages: list = field(default_factory=list)
    rows: dict = field(default_factory=dict)

    def insert(self, id, fan, star, **more):
        self.rows[id] = {"id": id, "fan": fan, "star": star, **more}
        self._send("c", None, self.rows[id])
        return self

    def update(self, id, **changes):
        old = self.rows[id]
        if any(name in self.key for name in changes):
            return self.delete(id).insert(**old | changes)
        self.rows[id] = old | changes
        self._send("u", old if self.full else None, self.rows[id])
        return self

    def delete(self, id):
        row = self.rows.pop(id)
        blanks = {name: type(value)() for name, value in row.items() if name not in self.key}
        blanks |= {"gone": None} if "gone" in row else {}
        self._send("d", row if self.full else row | blanks, None)
        return self

    def items(self, user):
        live = [row for row in self.rows.values() if row.get("on", True) and not row.get("gone")]
        return {row["star"] for row in live if row["fan"] == user} - {None}

    def _send(self, op, before, after):
        before, after = (row and self._spelled(row) for row in (before, after))
        key = self._json({name: (after or before)[name] for name in self.key})
        if self.flatten is None:
            change = {"before": before, "after": after, "source": {"connector": "postgresql"}}
            self.messages += [(key, self._json(change | {"op": op}))] + [(key, None)] * (op == "d")
        elif self.flatten == "rewrite":
            row = (after or before) | {"__deleted": str(op == "d").lower()}
            self.messages.append((key, self._json(row)))
        elif after or self.flatten == "null":
            self.messages.append((key, self._json(after and after | {"__op": op})))
        else:
            self.messages.append((key, None))

    def _spelled(self, row):
        def spell(number):
            if self.ids_as in ("int", "string"):
                return number if self.ids_as == "int" else str(number)
            raw = number.to_bytes(number.bit_length() // 8 + 1, signed=True)
            text = base64.b64encode(raw).decode()
            return text if self.ids_as == "decimal" else {"scale": 0, "value": text}

        return row | {name: spell(row[name]) for name in ("fan", "star") if row[name] is not None}

    def _json(self, payload):
        decimals = ("fan", "star") if self.ids_as == "decimal" else ()
        return json.dumps(wrapped(payload, decimals) if self.schemas else payload).encode()
