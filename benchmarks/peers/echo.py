"""python echo.py BROKERS FROM TO: the least that a request-reply service can do."""

import sys

from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition

brokers, requests, replies = sys.argv[1:]
common = {"bootstrap.servers": brokers, "socket.nagle.disable": True}
consumer = Consumer({**common, "group.id": "echo", "fetch.wait.max.ms": 100})
producer = Producer({**common, "linger.ms": 0, "enable.idempotence": True})
partitions = consumer.list_topics(requests).topics[requests].partitions
consumer.assign([TopicPartition(requests, p, OFFSET_BEGINNING) for p in partitions])
while True:
    if (message := consumer.poll(1)) is not None and not message.error():
        producer.produce(replies, message.value(), message.key())
        producer.poll(0)
