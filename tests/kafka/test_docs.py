"""The Kafka snippets of the README and the docs, and the demo, against the real broker."""

import shlex
import subprocess
import sys

from tests.kafka.support import cli
from tests.test_docs import ROOT, blocks


def test_the_documented_commands_and_snippet_count_the_topic(broker, capsys):
    def command(line):
        words = shlex.split(line.replace("--http 8080", "--http 0 --until-end"))[1:]
        done = cli(*words, "--bootstrap-servers", broker.address)
        assert done.returncode == 0, done.stderr
        return done.stdout

    produce, consume = blocks("docs/kafka.md", "sh")[0].splitlines()
    command(f"{produce} --rows-per-message 1000")  # which is quicker, and the demo sends them singly
    assert "n = 100,000" in command(consume)
    assert "n = 100,000" in command(
        next(block for block in blocks("README.md", "sh") if " consume " in block)
    )
    exec("".join(blocks("docs/kafka.md", "python")).replace("127.0.0.1:9092", broker.address), {})
    printed = capsys.readouterr().out
    assert "n = 100,000" in printed and printed.endswith("\n100000\n")


def test_the_demo_runs_to_its_end(broker):
    done = subprocess.run(
        [sys.executable, "-m", "examples.kafka_demo"], cwd=ROOT, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
    assert "n = 100,000" in done.stdout
