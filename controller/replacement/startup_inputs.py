"""What a controller is started on, and how that differs from what its journal holds."""

from dataclasses import dataclass

from controller.catalog import Catalog, File
from controller.plan import Plan
from controller.popularity.names import NameIndex
from controller.popularity.table import Popularity
from controller.replacement.records import UNREADABLE, Records, version_of
from controller.replacement.requests import Change
from controller.settings import Settings
from protocol.errors import InputError


@dataclass(frozen=True)
class StartupInputs:
    # None where there is only a library, whose files are then equal.
    popularity: Popularity | None
    plan: Plan | None = None
    plan_name: str = "the plan"
    # Forget what was learned, pinned and drained.
    fresh: bool = False
    # Its launcher is starting it again, so whatever the journal holds is newer than this.
    is_restart: bool = False
    # Whether a file other than the popularity's is watched, and what it says if it can be read.
    is_watching: bool = False
    watched: Popularity | None = None

    @property
    def started_on(self) -> bytes:
        return version_of(self.popularity, self.plan)

    @property
    def watched_version(self) -> bytes | None:
        if not self.is_watching:
            return None
        return version_of(self.watched) if self.watched else UNREADABLE

    def has_new_table(self, past: Records, table: Popularity | None) -> bool:
        """Being given the same as last time means "resume", so that updates since then are not undone."""
        if self.is_restart or past.started_on == self.started_on:
            return False
        # A file that was given to `update` may now be given to `up`.
        return self.plan is not None or version_of(table) != self.started_on

    def watched_change(self, past: Records) -> Change | None:
        """A version of the watched file that was written while no controller ran."""
        if self.is_restart or not self.watched or past.watched in (None, self.watched_version):
            return None
        return Change(has_table=True, table=self.watched, notes={"watched": self.watched_version})

    def generated_library(self, settings: Settings, past: Records, *, keeps_old_files: bool) -> Catalog:
        assert self.popularity
        if past.files and not self.fresh:
            self._refuse_to_replace(past.files, self.popularity, settings)
        sizes = dict(self.popularity.sized(settings.file_size))
        if keeps_old_files or sizes.keys() == {name for name, _ in past.generated}:
            # The journal's files keep their order and their sizes, unless those came from another --file-size.
            resized = {past.file_size: settings.file_size}
            old_sizes = {name: resized.get(size, size) for name, size in past.generated}
            sizes = old_sizes | sizes
            if keeps_old_files:
                sizes |= old_sizes
        return Catalog.generate(sizes.items(), None if self.fresh else past.edits)

    @staticmethod
    def _refuse_to_replace(files: list[File], popularity: Popularity, settings: Settings) -> None:
        index = NameIndex((file.name, 0) for file in files)
        for name in popularity.names:
            if index.find(name) is not None:
                raise InputError(
                    f"The caches in {settings.state} hold a real library, with files such as {name!r}, and generated "
                    "files would replace it. Give --library again, or --fresh to go ahead."
                )
