"""A transactional producer of events."""

import itertools
import random
import uuid

from confluent_kafka import KafkaException

from tests.support.background import Background
from tests.support.streams import as_json
from vos_stream.messages.events import Event


class Transactions:
    def __init__(self, service):
        self._topic = service.topics.events
        self._producer = service.connection.producer(fixed={"transactional.id": uuid.uuid4().hex})
        _retrying(self._producer.init_transactions)

    def begin(self, events):
        """Write the events, and leave their transaction open."""
        self._producer.begin_transaction()
        for event in events:
            self._producer.produce(self._topic, as_json(event), event.user)
        self._producer.flush()

    def commit(self):
        _retrying(self._producer.commit_transaction)

    def abort(self):
        _retrying(self._producer.abort_transaction)

    def write(self, events):
        self.begin(events)
        self.commit()


class TransactionalTraffic(Background):
    """Commits and aborts in the background. Each of `USERS` holds `committed` items in the end."""

    USERS = tuple(f"ledger{n}" for n in range(8))

    def __init__(self, service, seed):
        super().__init__()
        self.committed = self.aborted = 0
        self._transactions, self._rng = Transactions(service), random.Random(seed)

    def _run(self):
        for number in itertools.count():
            if self._transact([Event(user, f"t{number}", True) for user in self.USERS]):
                self.committed += 1
            else:
                self._transactions.abort()
                self.aborted += 1
            if self._stop.wait(self._rng.uniform(0, 0.5)):
                return

    def _transact(self, events) -> bool:
        try:
            self._transactions.begin(events)
            if self._stop.wait(self._rng.uniform(0, 0.3)) or self._rng.random() < 0.3:
                return False
            self._transactions.commit()
        except KafkaException as error:
            if error.args[0].fatal():
                raise
            return False
        return True


def _retrying(call):
    for _ in range(10):
        try:
            return call(30)
        except KafkaException as error:
            if not error.args[0].retriable():
                raise
    return call(30)
