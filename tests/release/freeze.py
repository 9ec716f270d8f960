"""`python -m tests.release.freeze FOLDER` writes what this release stores and shows."""

import json
import pickle
import sys
from pathlib import Path

from tests.release import names, objects, states


def freeze(folder):
    folder.mkdir()  # a frozen release is never written again
    models = {name: states.build(name) for name in states.MODELS}
    for name, model in models.items():
        model.save(folder / f"{name}.iboss")
    made = objects.objects(models["sketched-merged"])
    tables = {
        "documented": names.names() | names.flags(),
        "results": {name: objects.behaviour(item) for name, item in made.items()},
        "states": {name: states.stored_answers(model) for name, model in models.items()},
        "sequels": {name: states.later_answers(name, model) for name, model in models.items()},
    }
    for name, table in tables.items():
        lines = (f"{json.dumps(key)}: {json.dumps(table[key])}" for key in sorted(table))
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    (folder / "objects.pickle").write_bytes(pickle.dumps(made))  # last, so that their caches are filled


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
