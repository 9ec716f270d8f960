"""TLS, SASL and access control, against the broker's own listeners."""

import json
import logging

import pytest
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

import iboss_stream as ib
from iboss_stream._cli.kafka_flags import ConnectionFlags
from tests.kafka.broker import USERS
from tests.kafka.support import COMPACT_AT_ONCE, cli, wait_for


def connection(broker, listener, **flags):
    return {"bootstrap_servers": broker.listeners[listener], "client": ConnectionFlags(**flags).client()}


@pytest.mark.parametrize(
    ("listener", "mechanism"),
    [("SASL_PLAINTEXT", "PLAIN"), ("SASL_SSL", "PLAIN"), ("SASL_SSL", "SCRAM-SHA-512")],
)
def test_sasl_works_and_the_password_is_in_no_log(feed, broker, caplog, listener, mechanism):
    feed.send(150)
    flags = {"sasl_mechanism": mechanism, "sasl_username": "admin", "sasl_password": USERS["admin"]}
    authority = broker.certificate if listener == "SASL_SSL" else None
    with caplog.at_level(logging.DEBUG):
        last = feed.drain(**connection(broker, listener, tls_ca=authority, **flags))
    feed.check(last.selector)
    assert "DEBUG" in caplog.text
    assert USERS["admin"] not in caplog.text + repr(ConnectionFlags(**flags))


def test_tls_with_a_client_certificate(feed, broker):
    feed.send(150)
    files = {"tls_ca": broker.certificate, "tls_cert": broker.certificate, "tls_key": broker.key}
    feed.check(feed.drain(**connection(broker, "SSL", **files)).selector)


def test_an_unknown_certificate_is_refused(feed, broker):
    options = connection(broker, "SSL", tls=True, client_option=["bootstrap_timeout_ms=3000"])
    with pytest.raises(ib.IBOSSError, match="CERTIFICATE_VERIFY_FAILED"):
        feed.drain(**options)


def reader_with(feed, broker, *rules):
    """The connection of an account that may do only this: (operation, kind of resource, name)."""
    feed.admin.create_acls(
        [
            ACL(
                "User:reader",
                "*",
                ACLOperation[may],
                ACLPermissionType.ALLOW,
                ResourcePattern(ResourceType[kind], name),
            )
            for may, kind, name in rules
        ]
    )
    feed.create(f"{feed.topic}-later")  # the broker applies changes in order, so the rules now hold
    return connection(broker, "SASL_PLAINTEXT", sasl_username="reader", sasl_password=USERS["reader"])


def test_a_group_needs_only_the_documented_access(feed, broker, caplog):
    state = [(may, "TOPIC", feed.state_topic) for may in ("CREATE", "READ", "WRITE", "DESCRIBE_CONFIGS")]
    reader = reader_with(feed, broker, ("READ", "TOPIC", feed.topic), ("READ", "GROUP", feed.group), *state)
    feed.send(150)
    feed.check(feed.drain(**reader).selector)
    assert feed.committed() == {0: 50, 1: 50, 2: 50}
    feed.drain(**reader)
    assert "cannot check" not in caplog.text


def test_no_job_begins_on_a_state_topic_whose_settings_cannot_be_seen_unless_vouched_for(
    feed, broker, caplog
):
    feed.create(feed.state_topic, configs={"cleanup.policy": "compact"})
    state = [(may, "TOPIC", feed.state_topic) for may in ("READ", "WRITE")]
    reader = reader_with(feed, broker, ("READ", "TOPIC", feed.topic), ("READ", "GROUP", feed.group), *state)
    feed.send(90)
    with pytest.raises(ib.StateError, match=r"cannot check.*DescribeConfigs.*state_topic_config"):
        feed.drain(**reader)
    feed.drain(**reader, state_topic_config={"cleanup.policy": "compact"})
    feed.check(feed.drain(**reader).selector)
    assert caplog.text.count("cannot check that the state topic") == 1


def test_compaction_that_the_account_cannot_see_is_told_by_its_holes(new_feed, broker, tmp_path):
    feed = new_feed(partitions=1, configs=COMPACT_AT_ONCE)
    reader = reader_with(feed, broker, ("READ", "TOPIC", feed.topic)) | {"state": tmp_path / "state"}
    feed.compact_away_half()
    with pytest.raises(ib.InputError, match=r"is compacted.*accept_changes=True"):
        feed.drain(**reader)
    last = feed.drain(**reader, accept_changes=True).selector
    feed.check(last)
    assert "is compacted" in " ".join(last.estimate().warnings)


def test_a_state_file_needs_only_read_access(feed, broker, tmp_path):
    reader = reader_with(feed, broker, ("READ", "TOPIC", feed.topic))
    feed.send(150)
    producer = feed.new_producer(transactional_id=feed.topic)  # what it leaves uncounted is no hole
    producer.init_transactions()
    for end, counted in ((producer.abort_transaction, False), (producer.commit_transaction, True)):
        producer.begin_transaction()
        feed.send(30, producer, counted)
        end()
    wait_for(lambda: feed.cluster.end_offsets(feed.cluster.require(feed.topic)) == {0: 72, 1: 72, 2: 72})
    feed.check(feed.drain(state=tmp_path / "state", **reader).selector)
    with pytest.raises(ib.IBOSSError, match=r"Authorization.*state='FILE'"):
        feed.drain(**reader)


def test_flags_beat_the_environment_which_beats_the_config_file(feed, broker, tmp_path):
    feed.send(150)
    (tmp_path / "iboss.toml").write_text(f"""
        bootstrap-servers = "{broker.listeners["SASL_SSL"]}"
        topic = "{feed.topic}"
        tls_ca = "{broker.certificate}"
        sasl-username = "admin"
        sasl-password = "out of date"
        client-option = {{ request_timeout_ms = 25000 }}
        [consume]
        target = "y"
        features = ["z1", "z2"]
        bounds = {{ z1 = "-1000:1000" }}
        k = 20
        json = true
        [produce]
        rate = 5
    """)
    env = {"IBOSS_SASL_PASSWORD": USERS["admin"], "IBOSS_K": "30", "IBOSS_UNTIL_END": "true"}
    done = cli("consume", "--k", 40, "--config", tmp_path / "iboss.toml", env=env)
    assert done.returncode == 0, done.stderr
    answer = json.loads(done.stdout)
    assert (answer["n"], answer["k"], list(answer["coef"])) == (150, 40, ["z1", "z2"])
    assert USERS["admin"] not in done.stderr


def test_a_wrong_password_is_named_as_the_cause_and_not_shown(feed, broker):
    login = ["--bootstrap-servers", broker.listeners["SASL_PLAINTEXT"], "--sasl-username", "admin"]
    quick = ["--client-option", "bootstrap_timeout_ms=3000"]
    done = cli(*feed.flags(), *login, *quick, env={"IBOSS_SASL_PASSWORD": "hunter2"})
    assert done.returncode == 1
    assert "username or password" in done.stderr.splitlines()[-1]
    assert "hunter2" not in done.stderr
    assert "Traceback" not in done.stderr
