"""`queuetune backup`."""

import argparse
import sqlite3
from contextlib import closing
from pathlib import Path

from queuetune.adapters.client.errors import InputError
from queuetune.adapters.protocol import private
from queuetune.service.config import load_config
from queuetune.service.storage import archive, database, store
from queuetune.service.storage.location import default_folder


def run(args: argparse.Namespace) -> None:
    settings, target = load_config(args).service, Path(args.target)
    source = settings.state or default_folder(settings)
    if not (source / store.FILE_NAME).is_file():
        raise InputError(f"there is no state in {source}: give the service's --state or --config")
    names = [name for name in (store.FILE_NAME, archive.FILE_NAME) if (source / name).is_file()]
    try:
        private.make_folder(target)
        if any(target.iterdir()):
            raise InputError(f"{target} is not empty: choose a new folder")
        for name in names:
            with closing(database.connect(source / name)) as db:
                database.copy(db, target / name)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot copy {source} to {target}: {error}") from None
    print(f"Copied {' and '.join(names)}. To use the copy: queuetune serve --state {target}")
