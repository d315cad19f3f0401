"""A set under random sequences of what users do to it, against fresh runs of each input alone."""

import gc
import itertools
import json
import multiprocessing
import os
import random
import signal
import sys
from pathlib import Path

import h5py
import pytest
from small_sets import FLAGS, contents, density, gaps, model, template, written
from support import slow

import sable_hpc as sb
from sable_hpc.cli.main import main
from sable_hpc.io import files

NAMES = "a.toml", "b.toml", "c.toml", "a.csv", "density.csv"
_fresh = {}  # gaps, by the content of the inputs


def _batch(words, writes_left):
    """In a process of its own, which is killed as it is about to put that many files in place."""
    publish, count = files.publish, itertools.count(1)

    def publish_or_die(*paths):
        if next(count) == writes_left:
            os.kill(os.getpid(), signal.SIGKILL)
        publish(*paths)

    gc.freeze()
    files.publish = publish_or_die
    sys.exit(main(list(map(str, words))))


class Project:
    """A work is known here by its gap, which differs between any two."""

    def __init__(self, base, seed, cli):
        self.base, self.draw, self.cli, self.fresh_names = base, random.Random(seed), cli, itertools.count()
        self.root, self.set = base / "project", Path("set")
        template(self.root / "template.toml")
        self.users = [written(self.folder / name, "the user's").name for name in ("c.h5", "notes.txt")]
        self.read = {}  # by input, the works that the set may have last seen in it
        self.rows = {}  # by work, when its result was written
        for _ in range(3):
            self.add()

    @property
    def folder(self):
        return self.root / self.set

    def inputs(self):
        return sorted(path.relative_to(self.root) for path in self.root.glob("[AB]/*"))

    def work_in(self, name):
        """None if it cannot be read."""
        path = self.root / name
        beside = path.with_name("density.csv")
        if not path.exists() or ("density.csv" in path.read_text() and not beside.exists()):
            return None
        key = path.read_text() + (beside.read_text() if "density.csv" in path.read_text() else "")
        if key not in _fresh:
            words = ("run", path) if path.suffix == ".toml" else ("invert", path, *FLAGS)
            assert self.cli(*words, "-o", self.base / "fresh.h5", "--force", "-q").status == 0
            _fresh[key] = round(sb.load(self.base / "fresh.h5").inversions[-1].gap, 7)
        return _fresh[key]

    def any_place(self, suffix=""):
        names = [name for name in NAMES if name.endswith(suffix)]
        path = self.root / self.draw.choice("AB") / self.draw.choice(names)
        path.parent.mkdir(exist_ok=True)
        return path

    def any_input(self):
        return self.root / self.draw.choice(self.inputs())

    def fill(self, path):
        path.unlink(missing_ok=True)
        number = self.draw.randrange(4)
        if path.suffix == ".csv":
            density(path, number)
        else:
            model(path, number, epsilon=[0.1, 1e-4] if number == 3 else 1e-4)

    def add(self):
        self.fill(self.any_place())

    def edit(self):
        """Its size and time stay, as they may when a script rewrites a file."""
        path = self.any_input()
        before = path.lstat()
        self.fill(path)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def rename(self):
        path = self.any_input()
        if os.path.lexists(other := self.any_place(path.suffix)) and other != path:  # they swap
            other.rename(self.root / "aside")
            path.rename(other)
            (self.root / "aside").rename(path)
        else:
            path.rename(other)

    def delete(self):
        if len(self.inputs()) > 2:
            self.any_input().unlink()

    def link(self):
        path, other = self.any_place(".toml"), self.any_place(".toml")
        is_plain = other.exists() and not other.is_symlink() and other != path
        path.unlink(missing_ok=True)
        path.symlink_to(Path("..", other.relative_to(self.root) if is_plain else "template.toml"))
        if not is_plain:
            self.fill(path.with_name("density.csv"))

    def move_set(self):
        new = Path(*["deep"] * self.draw.randrange(3), f"set-{next(self.fresh_names)}")
        (self.root / new).parent.mkdir(parents=True, exist_ok=True)
        self.folder.rename(self.root / new)
        self.set = new

    def move_all(self):
        self.root = self.root.rename(self.base / f"project-{next(self.fresh_names)}")

    def some_inputs(self):
        inputs = self.inputs()
        return self.draw.sample(inputs, max(1, len(inputs) - self.draw.choice([0, 0, 1, 2])))

    def users_files(self):
        found = {path: data for path, data in contents(self.root).items() if self.folder not in path.parents}
        return found | {name: (self.folder / name).read_bytes() for name in self.users}

    def run(self, *lists, force=False, kill_at=None):
        works = {name: self.work_in(name) for names in lists for name in names}
        before, rows, jobs = self.users_files(), self.rows, []
        for names in lists:
            paths = [self.root / name for name in names]
            words = "batch", *paths, "-o", self.folder, *FLAGS, "-q", *["--force"] * force
            jobs.append(multiprocessing.get_context("fork").Process(target=_batch, args=(words, kill_at)))
            jobs[-1].start()
        for job in jobs:
            job.join()
        assert {job.exitcode for job in jobs} <= {0, 3, -signal.SIGKILL}
        is_killed = jobs[0].exitcode == -signal.SIGKILL
        readable = {name: work for name, work in works.items() if work is not None}
        edited = {name for name, work in readable.items() if self.read.get(name, set()) - {work}}
        outdated = {work for name in edited for work in self.read[name] - {works[name]}}
        for name, work in readable.items():
            self.read[name] = {work} | (self.read.get(name, set()) if is_killed else set())
        assert self.users_files() == before
        table = self.check()
        if is_killed:
            return
        assert gaps(self.folder) == table
        assert set(self.rows) >= set(rows) - outdated, "a result was lost"
        if force:
            assert set(self.rows) >= set(readable.values())
        else:
            assert all(rows.get(work, time) == time for work, time in self.rows.items()), "work was repeated"
        if all(job.exitcode == 0 for job in jobs):
            assert set(self.rows) >= set(works.values())

    def batch(self):
        self.run(self.some_inputs())

    def force(self):
        self.run(self.some_inputs(), force=True)

    def kill(self):
        self.run(self.some_inputs(), force=self.draw.random() < 0.5, kill_at=self.draw.randrange(2, 22))

    def two_at_once(self):
        self.run(self.some_inputs(), self.some_inputs(), force=self.draw.random() < 0.3)

    def check(self):
        """Return the rows' gaps by their names."""
        if not (self.folder / ".inputs").exists():
            return {}
        rows = [row for row in json.loads(self.cli("show", self.folder, "--json").out) if row.get("gap")]
        self.rows = {
            round(row["gap"], 7): (self.folder / f"{row['name']}.h5").stat().st_mtime_ns for row in rows
        }
        assert len(self.rows) == len(rows), "a structure stands twice"
        for row in rows:
            name = Path(os.path.normpath(self.set / row["input"]))
            assert round(row["gap"], 7) in (
                self.read[name] if (self.root / name).exists() else _fresh.values()
            )
        return {row["name"]: row["gap"] for row in rows}

    def check_export(self):
        assert self.cli("export", self.folder, "-o", self.base / "all.h5", "--for-fitting").status == 0
        with h5py.File(self.base / "all.h5") as file:
            assert set(file) == set(gaps(self.folder))
            assert len({group["v_xc"][:].round(6).tobytes() for group in file.values()}) == len(file)


CHANGES = "add", "add", "edit", "edit", "rename", "rename", "link", "delete", "move_set", "move_all"
BATCHES = "batch", "batch", "force", "kill", "two_at_once"


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("seed", slow(*range(int(os.environ.get("SABLE_HPC_SET_SEEDS", 3)))))
def test_a_set_stays_true_to_its_inputs(seed, cli, tmp_path):
    """SABLE_HPC_SET_SEEDS sets the number of sequences."""
    project, rounds = Project(tmp_path, seed, cli), 4 if seed else 1
    draw = project.draw
    changes = [each for _ in range(rounds) for each in draw.sample(CHANGES, len(CHANGES))]
    batches = [each for _ in range(rounds) for each in draw.sample(BATCHES, len(BATCHES))]
    for batch in batches:
        for step in (batch, changes.pop(), changes.pop()):
            getattr(project, step)()
            project.check()
    project.run(project.inputs(), force=True)
    project.check_export()
