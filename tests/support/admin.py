"""What an operator does to the topics of a `Service`, each finished by the time it returns."""

from confluent_kafka.admin import (
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewPartitions,
    ResourceType,
)

from tests.support.waiting import wait_for


def configure(service, topic, name, value):
    entry = ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
    admin, resource = service.connection.admin(), ConfigResource(ResourceType.TOPIC, topic)
    resource.add_incremental_config(entry)
    admin.incremental_alter_configs([resource])[resource].result()
    wait_for(
        lambda: admin.describe_configs([resource])[resource].result()[name].value == value, name
    )


def delete(service, topic):
    admin = service.connection.admin()
    admin.delete_topics([topic])[topic].result()
    wait_for(lambda: topic not in admin.list_topics().topics, "the topic to go")


def add_partitions(service, count):
    admin, topic = service.connection.admin(), service.topics.events
    admin.create_partitions([NewPartitions(topic, count)])[topic].result()
    wait_for(lambda: service.cluster.partition_count(topic) == count, "the new partitions")
    service.producer = service.connection.producer()
