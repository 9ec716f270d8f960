"""A broker, a producer and the daemon on this machine, without Docker. Needs Java 17 and Maven.

Run `make kafka-demo`, or `python -m examples.kafka_demo` from the project's root.
"""

import shlex
import subprocess
import sys
import time

from tests.kafka.broker import Broker, Unavailable, free_ports

PRODUCE = "produce --topic events --simulate 1 --p 5"
CONSUME = "consume --topic events --target y --features z1,z2,z3,z4,z5"


def start(command, address):
    words = [*command.split(), "--bootstrap-servers", address]
    print(f"\n$ iboss-stream {shlex.join(words)}", flush=True)
    return subprocess.Popen([sys.executable, "-m", "iboss_stream", *words])


def finish(process):
    if process.wait():
        sys.exit(process.returncode)


def wait_for_reader(port):
    time.sleep(6)  # for the daemon's last estimate, which would scroll the prompt away
    print("\nThe daemon serves no raw row. With --http-rows its report would plot them too.", end="")
    input(f"\nThe daemon's live report is at http://127.0.0.1:{port}. Press Enter to kill it and go on. ")


def main():
    print("Starting Apache Kafka. The first run fetches it through Maven.", flush=True)
    with Broker() as broker:
        finish(start(f"{PRODUCE} --rows 1000 --partitions 3", broker.address))

        (port,) = free_ports(1)
        daemon = start(
            f"{CONSUME} --every 5 --checkpoint-seconds 2 --session-timeout 3 --http {port}", broker.address
        )
        try:
            rate = 6000 if sys.stdout.isatty() else 30_000  # slowly, for someone who watches
            finish(start(f"{PRODUCE} --rows 99000 --seed 1 --rate {rate}", broker.address))
            if sys.stdin.isatty():
                wait_for_reader(port)
        finally:
            daemon.kill()
            daemon.wait()

        print("\nKilled the daemon. The next resumes from its checkpoints, and ends at 100,000 rows.")
        finish(start(f"{CONSUME} --until-end", broker.address))
        print("The true intercept and slopes are all 1.")


if __name__ == "__main__":
    try:
        main()
    except Unavailable as reason:
        sys.exit(str(reason))
    except KeyboardInterrupt:
        sys.exit(130)
