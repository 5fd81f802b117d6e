"""Builds the client alone. In a whole clone it takes the estimator along, for `local`."""

from pathlib import Path

if __name__ == "__main__":
    from setuptools import setup

    folders, estimator = {"queuetune_client": "."}, Path("../../estimator")
    for file in Path().glob("*/__init__.py"):
        folders[f"queuetune_client.{file.parent}"] = str(file.parent)
    for file in estimator.rglob("__init__.py"):
        parts = file.parent.relative_to(estimator.parent).parts
        folders[".".join(("queuetune_client", *parts))] = file.parent.as_posix()
    setup(packages=list(folders), package_dir=folders)
