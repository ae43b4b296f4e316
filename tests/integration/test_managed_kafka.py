"""A broker set up as hosted ones are: a policy on new topics, and login by OAuth token."""

import json
import subprocess
from pathlib import Path

import pytest
from confluent_kafka.admin import ConfigResource

from tests.integration import oauth_tokens
from tests.support.kafka import PROGRAMS, Kafka
from tests.support.kafka_jars import kafka_jars
from tests.support.service import Service
from tests.support.tools import require
from tests.support.topics import unique_topics
from tests.support.waiting import free_port, wait_for
from tests.support.workers import topic_arguments, vos

pytestmark = [pytest.mark.integration, pytest.mark.xdist_group("managed-kafka")]
HERE = Path(__file__).parent
LOGIN = {"security.protocol": "SASL_PLAINTEXT", "sasl.mechanism": "OAUTHBEARER"}


@pytest.fixture(scope="module")
def managed(tmp_path_factory):
    require(*PROGRAMS, "javac")
    classes = tmp_path_factory.mktemp("policy")
    javac = ["javac", "-proc:none", "-cp", kafka_jars() / "*", "-d", classes]
    subprocess.run([*javac, HERE / "CappedTopics.java"], check=True)
    kafka = Kafka(class_path=[classes])
    kafka.secure_servers = f"127.0.0.1:{free_port()}"
    listeners = f"PLAINTEXT://{kafka.servers},OAUTH://{kafka.secure_servers}"
    kafka.properties = {
        "create.topic.policy.class.name": "CappedTopics",
        "listeners": f"{listeners},CONTROLLER://{kafka.controller}",
        "advertised.listeners": listeners,
        "listener.security.protocol.map": (
            "PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,OAUTH:SASL_PLAINTEXT"
        ),
        "sasl.enabled.mechanisms": "OAUTHBEARER",
        "connections.max.reauth.ms": 3_600_000,  # so a connection ends with its token
        "listener.name.oauth.oauthbearer.sasl.jaas.config": (
            "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
            'unsecuredLoginStringClaim_sub="broker" unsecuredValidatorRequiredScope="vos";'
        ),
    }
    with kafka:
        yield kafka


@pytest.fixture
def service(managed, tmp_path):
    with Service(managed.servers, unique_topics(), tmp_path) as deployment:
        yield deployment


def login(managed, callback):
    properties = [f"-X{key}={value}" for key, value in LOGIN.items()]
    function = f"--oauth-callback=tests.integration.oauth_tokens:{callback}"
    return [f"--brokers={managed.secure_servers}", *properties, function]


def test_topics_are_created_with_every_setting_that_the_policy_allows(service):
    worker = service.start("--create-topics", "--partitions=2").ready()
    admin, topics = service.connection.admin(), service.topics

    def setting(topic, name):
        resource = ConfigResource("topic", topic)
        return admin.describe_configs([resource])[resource].result()[name].value

    assert setting(topics.dead_letters, "max.message.bytes") == str(8 << 20)
    assert setting(topics.queries, "retention.ms") == "3600000"
    refused = {line["topic"]: line["refused"] for line in worker.logged("the brokers refused")}
    assert refused[topics.queries] == "segment.ms=3600000: Not on your plan"
    assert refused[topics.events] == "retention.ms=-1: Not on your plan"
    assert topics.exchange not in refused
    assert worker.logged("the events topic has finite retention")


def test_a_refusal_that_no_setting_mends_gives_the_policys_reason(service):
    message = service.start("--create-topics", "--partitions=7").failure()
    assert "Your plan allows six partitions a topic" in message
    assert "--partitions" in message
    assert "ACL" not in message


def test_the_worker_the_commands_and_the_client_log_in_with_tokens(managed, service, tmp_path):
    options, topics = login(managed, "fetch"), topic_arguments(service.topics)
    service.start(*options, "--create-topics", "--partitions=2").ready()
    (edges := tmp_path / "edges.csv").write_text("user,item\na,x\nb,x\n")
    loaded = vos("load", edges, *options, topics[0])
    assert loaded.returncode == 0, loaded.stderr
    asked = vos("query", "a", "b", "--fresh", "--json", *options, *topics[1:3])
    assert json.loads(asked.stdout)["user_items"] == 1, asked.stderr

    service.servers = managed.secure_servers
    client = service.client(kafka_config=LOGIN | {"oauth_cb": oauth_tokens.fetch})
    issued = oauth_tokens.issued
    wait_for(lambda: issued[-1] > issued[0] + oauth_tokens.LIFETIME, "the first tokens to expire")
    client.follow("a", "y")
    assert client.similarity("a", "b", fresh=True).user_items == 2


@pytest.mark.parametrize(
    ("callback", "cause"),
    [
        ("out_of_scope", "refused the login"),
        ("broken", "The OAuth callback failed: LookupError: no credentials for this role"),
    ],
)
def test_a_failed_login_gives_its_cause(managed, service, callback, cause):
    message = service.start(*login(managed, callback)).failure()
    assert cause in message
    assert "sasl.password" not in message
