"""python echo.py BROKERS FROM TO: the least that a request-reply service can do."""

import gc
import sys

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

brokers, requests, replies = sys.argv[1:]
common = {"bootstrap.servers": brokers, "socket.nagle.disable": True}
fetching = {"fetch.wait.max.ms": 100, "fetch.queue.backoff.ms": 10}
consumer = Consumer({**common, **fetching, "group.id": "echo"})
producer = Producer(
    {**common, "linger.ms": 0, "enable.idempotence": True, "queue.buffering.max.messages": 0}
)
partitions = consumer.list_topics(requests).topics[requests].partitions
consumer.assign([TopicPartition(requests, p, OFFSET_BEGINNING) for p in partitions])
gc.disable()
while True:
    if (first := consumer.poll(1)) is not None:
        for message in [first, *consumer.consume(2047, 0)]:
            if not message.error():
                producer.produce(replies, message.value(), message.key())
    producer.poll(0)
