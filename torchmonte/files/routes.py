"""Where each input file goes, decided on the files' real identities before any is written."""

import os
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import NamedTuple

from torchmonte.files import stores
from torchmonte.files.folders import diagnosis_files, scan
from torchmonte.files.formats import KNOWN, format_named, format_of_name, stem_of

OUTSIDE = "it is reached through a link and lies outside the folder, so it is not replaced"


class Route(NamedTuple):
    source: Path
    target: Path | None
    folder: Path | None = None  #: the input folder that the source was found in
    original: Path | None = None  #: the real file that is replaced, if the route is in place
    left: str | None = None  #: why the source is to be left alone
    diagnosis: Path | None = None  #: the stem of its `diagnosis_files`


@dataclass
class Routes:
    """Those of all ranks, in an order that every machine agrees on."""

    output: Path | None
    suffix: str | None  #: of the format to write, or None for each input's own
    overwrite: bool
    diagnoses: Path | None = None  #: the folder for the sheets
    routes: list[Route] = field(default_factory=list)
    ignored: list[str] = field(default_factory=list)
    unreadable: list[OSError] = field(default_factory=list)
    _own_outputs: set[Path] = field(default_factory=set)  #: the folders that are done in place

    def add_file(self, source: Path, into_folder: bool) -> None:
        target = self.output
        if target is not None:
            if stores.kind_named(target.name) and not (self.suffix or stores.is_folder(target)):
                pass  # a shell ends the name of a store with a slash
            elif into_folder or stores.is_folder(target) or not (target.suffix or target.exists()):
                target = self._in_folder(target, [source.name])[0]
            else:
                self.suffix = _suffix_for(source, target, self.suffix)
        self._add(source, target, source.name)

    def _add(
        self, source: Path, target: Path | None, name: Path | str, folder: Path | None = None
    ) -> None:
        self.routes.append(
            Route(source, target, folder, diagnosis=self.diagnoses and self.diagnoses / name)
        )

    def add_folder(self, source: Path, output: Path | None, within: str = "") -> None:
        if output is not None and output.exists() and not output.is_dir():
            raise ValueError(
                f"{output} is a file, but the input is a folder; name an output folder"
            )
        is_in_place = output is not None and output.exists() and source.samefile(output)
        if is_in_place and (self.suffix or not self.overwrite):
            raise ValueError(
                f"{output} is the input folder; choose another output folder, or replace the "
                "originals with --overwrite and no --format"
            )
        self._own_outputs |= {source} if is_in_place else set()
        listing = scan(source, exclude=self.output, diagnoses=self.diagnoses, with_stores=True)
        if not listing.images:
            if listing.unreadable:
                raise listing.unreadable[0]
            raise ValueError(f"no images in or below {source}; the formats read are {KNOWN}")
        for name, target in zip(
            listing.images, self._in_folder(output, listing.images), strict=True
        ):
            self._add(source / name, target, Path(within, name), source)
        self.ignored += listing.others
        self.unreadable += listing.unreadable

    def add_several(self, sources: Sequence[Path], into_folder: bool) -> None:
        """Files and folders, each of which keeps its name within the output folder."""
        output = self.output
        is_file_name = output and not into_folder and format_of_name(output.name)
        if output is not None and not output.is_dir() and (output.exists() or is_file_name):
            raise ValueError(
                f"several inputs need a folder as the output, and {output} is a file's name; if "
                "that is an input too, add a folder at the end"
            )
        named = {Path(os.path.abspath(source)): source for source in sources}  # each once
        renamed = iter(self._in_folder(output, [p.name for p in named if not stores.is_folder(p)]))
        claims: dict[str, Path] = {}
        for path, source in named.items():
            target = output and output / path.name if stores.is_folder(path) else next(renamed)
            if (
                target
                and (other := claims.setdefault(target.name.casefold(), source)) is not source
            ):
                raise ValueError(_both_written(other, source, target))
            if stores.is_folder(path):
                self.add_folder(source, target, path.name)
            else:
                self._add(source, target, path.name)

    def _in_folder(self, output: Path | None, names: list[str]) -> list[Path | None]:
        if output is None or self.suffix is None:
            return [output and output / name for name in names]
        format = format_named(self.suffix)
        renamed = [n if format_of_name(n) is format else stem_of(n) + self.suffix for n in names]
        claims = Counter(name.casefold() for name in renamed)  # many file systems ignore case
        for index, name in enumerate(names):
            # Where two names would meet, or did in an earlier run, the suffix is added: a.jpg.png.
            long = name + self.suffix
            did_meet = (
                not claims[long.casefold()] and renamed[index] != name and (output / long).exists()
            )
            if renamed[index] != name and (claims[renamed[index].casefold()] > 1 or did_meet):
                while claims[long.casefold()]:
                    long += self.suffix
                renamed[index] = long
                claims[long.casefold()] += 1
        return [output / name for name in renamed]

    def settle(self, also_read: Sequence[Path] = ()) -> None:
        """Tell the routes that are in place, and refuse a job that would lose or repeat an input.

        `also_read` are other files that the job needs, such as its mask.
        """
        if self.output is None and self.diagnoses is None:
            return
        identities = _Identities()
        needed = {identities.entry(identities.real(path)) for path in also_read}
        inputs = {
            identities.entry(path): route.source
            for route in self.routes
            for path in (route.source, identities.real(route.source))
        }
        folders = {identities.real_folder(r.folder) for r in self.routes if r.folder is not None}
        if self.diagnoses is not None:
            self._settle_diagnoses(self.diagnoses, {*inputs, *needed}, folders, identities)
        if self.output is None:
            return
        output = identities.real_folder(self.output)
        claims: dict[Hashable, Route] = {}
        for route in self.routes:
            target = route.target
            assert target is not None
            place = identities.entry(target)
            is_meant = route.folder is None or route.folder in self._own_outputs
            if is_meant and place == identities.entry(route.source):
                route = self._in_place(route, identities.real(route.source), folders)
                place = identities.entry(identities.real(route.source))
                if place in needed:
                    route = route._replace(original=None, left="it is the mask, so it is left")
            elif place in inputs or place in needed:
                raise ValueError(
                    f"the output of {route.source}, {target}, is the input "
                    f"{inputs.get(place, target)}; choose another output"
                )
            elif _would_be_scanned(identities.real_folder(target.parent), folders, output):
                raise ValueError(
                    f"the output of {route.source} would land among the inputs, at {target}; "
                    "choose another output folder"
                )
            other = claims.setdefault(place, route)
            if other is not route and not all(r.original or r.left for r in (route, other)):
                raise ValueError(_both_written(other.source, route.source, target))
            if other is not route and identities.is_direct(route):  # a file goes by its own name
                claims[place] = route
        self.routes = list(claims.values())
        replaced = {place for place, route in claims.items() if route.original}
        for route in self.routes if replaced else ():
            if not route.original and identities.entry(identities.real(route.source)) in replaced:
                raise ValueError(f"{route.source} leads to an input that is replaced; leave it out")

    def _settle_diagnoses(
        self, diagnoses: Path, inputs: set[Hashable], folders: set[Path], identities: "_Identities"
    ) -> None:
        taken = inputs | {identities.entry(route.target) for route in self.routes if route.target}
        for source, path in [
            (r.source, path) for r in self.routes for path in diagnosis_files(r.diagnosis)
        ]:
            folder = identities.real_folder(path.parent)
            if _would_be_scanned(folder, folders, identities.real_folder(diagnoses)):
                raise ValueError(
                    f"the diagnosis of {source} would land among the inputs, at {path}; give "
                    "--diagnose a folder of its own"
                )
            if not taken.isdisjoint(map(identities.entry, (path, diagnoses))):
                raise ValueError(
                    f"the diagnosis of {source}, {path}, would take the place of an input, an "
                    "output or another diagnosis; give --diagnose another folder"
                )
            taken.add(identities.entry(path))

    def _in_place(self, route: Route, real: Path, folders: set[Path]) -> Route:
        if not self.overwrite:
            raise ValueError(
                f"{route.target} is the input; choose another output, or use --overwrite"
            )
        if route.folder is not None and folders.isdisjoint(real.parents):
            return route._replace(left=OUTSIDE)
        return route._replace(original=real)


class _Identities:
    """What paths stand for. Each answer is kept, so that it holds while other ranks write."""

    def __init__(self) -> None:
        self.real_folder = cache(lambda folder: Path(os.path.realpath(folder)))
        self.real = cache(self._real)
        self._entry_in = cache(self._entry_in_real_folder)
        self._folder_id = cache(self._id_of)

    def _real(self, path: Path) -> Path:
        path = self.real_folder(path.parent) / path.name
        return Path(os.path.realpath(path)) if os.path.islink(path) else path

    def is_direct(self, route: Route) -> bool:
        """Whether no link leads to the source, but for those to its input folder."""
        base = route.folder or route.source.parent
        return self.real_folder(base) / route.source.relative_to(base) == self.real(route.source)

    def entry(self, path: Path) -> Hashable:
        """The folder's entry that writing to `path` replaces, which may itself be a link."""
        return self._entry_in(self.real_folder(path.parent), path.name)

    def _entry_in_real_folder(self, folder: Path, name: str) -> Hashable:
        other = self._id_of(folder / name.swapcase())
        ignores_case = isinstance(other, tuple) and other == self._id_of(folder / name)
        return self._folder_id(folder), name.casefold() if ignores_case else os.path.normcase(name)

    @staticmethod
    def _id_of(path: Path) -> Hashable:
        """Unlike a real path, this also sees through a second mount of one disk."""
        try:
            status = path.lstat()
        except OSError:
            return path
        return (status.st_dev, status.st_ino) if status.st_ino else path


def _would_be_scanned(folder: Path, inputs: set[Path], output: Path) -> bool:
    """Whether a rerun would look for inputs in `folder`. It passes over an output folder within."""
    above = folder, *folder.parents
    return any(
        root in inputs and not (output in above and root in output.parents) for root in above
    )


def _both_written(first: Path, second: Path, target: Path) -> str:
    return (
        f"{first} and {second} would both be written to {target}; give their folders as the "
        "inputs, or denoise them one at a time"
    )


def _suffix_for(source: Path, target: Path, suffix: str | None) -> str | None:
    """The format in which to write a file whose name the user gave."""
    promised = format_of_name(target.name)
    if suffix and stores.kind_named(target.name):
        raise ValueError(f"{target} is not a name for a {suffix} file; leave out --format")
    if promised and suffix and format_named(suffix) is not promised:
        raise ValueError(f"{target} is not a name for a {suffix} file; leave out --format")
    if not promised and not suffix and target.suffix != source.suffix:
        raise ValueError(f"cannot tell a format from {target}; end the name in {KNOWN}")
    return promised.suffixes[0] if promised else suffix
