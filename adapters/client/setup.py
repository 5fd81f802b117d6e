"""Builds the light package: this folder, and the estimator for a gate that tunes itself."""

import tempfile
from pathlib import Path

IN_CLONE, IN_SDIST = "../../estimator", "estimator"


def packages(name: str, folder: Path) -> dict[str, str]:
    """The folder of this package, and of each one below it."""
    found = {name: folder.as_posix()}
    for file in folder.glob("*/__init__.py"):
        if file.parent != Path(IN_SDIST):
            found |= packages(f"{name}.{file.parent.name}", file.parent)
    return found


if __name__ == "__main__":  # This file is installed too, maybe without setuptools.
    from setuptools import setup
    from setuptools.command.sdist import sdist

    class SdistWithEstimator(sdist):  # type: ignore[misc]
        """An sdist can hold nothing above its root, so the estimator moves into it."""

        def make_release_tree(self, base_dir: str, files: list[str]) -> None:
            outside = [name for name in files if Path(name).is_relative_to(IN_CLONE)]
            super().make_release_tree(base_dir, [name for name in files if name not in outside])
            for name in outside:
                copy = Path(base_dir, IN_SDIST, Path(name).relative_to(IN_CLONE))
                self.mkpath(str(copy.parent))
                self.copy_file(name, str(copy))

    estimator = Path(IN_SDIST if Path("PKG-INFO").exists() else IN_CLONE)
    folders = packages("queuetune.adapters.client", Path())
    folders |= packages("queuetune.estimator", estimator)
    # setuptools never empties build/, so a wheel would get the files of every earlier version.
    with tempfile.TemporaryDirectory() as build:
        setup(
            packages=list(folders),
            package_dir=folders,
            cmdclass={"sdist": SdistWithEstimator},
            options={"build": {"build_base": build}},
        )
