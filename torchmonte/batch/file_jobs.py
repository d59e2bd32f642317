"""Jobs for a file or a folder: where each output goes, and what must not be written over."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from torchmonte import files
from torchmonte.batch.jobs import Job, JobList, Options, save
from torchmonte.batch.results import Result
from torchmonte.files import Picture, npy
from torchmonte.storage.atomic import find_leftovers, remove_leftovers


def list_file(source: Path, options: Options, into_folder: bool) -> JobList:
    target = options.output
    if target is not None:
        if into_folder or target.is_dir() or not (target.suffix or target.exists()):
            target /= _output_names([source.name], options.suffix)[0]
        else:
            options = replace(options, suffix=_suffix_for(source, target, options))
    _check_not_input(source, target, options)
    return (
        JobList([], 0)
        if options.rank.number > 0
        else JobList(_file_job(source, target, options), 1)
    )


def list_folder(source: Path, options: Options) -> JobList:
    output, rank = options.output, options.rank
    if output is not None:
        _check_folders(source, output, options)
    listing = files.scan(source, exclude=output)
    if not listing.images:
        if listing.unreadable:
            raise listing.unreadable[0]
        raise ValueError(f"no images in or below {source}; the formats read are {files.KNOWN}")
    # Ranks divide the whole listing, not what is left to do, so it is no matter when each starts.
    pairs = list(zip(listing.images, _output_names(listing.images, options.suffix), strict=True))
    own = pairs[rank.number :: rank.size]
    jobs = _folder_jobs(source, own, listing.images, options)
    if rank.number > 0:
        return JobList(jobs, len(own))
    failures = [Result.failure(Path(e.filename), None, e) for e in listing.unreadable]
    return JobList(chain(failures, jobs), len(failures) + len(own), listing.others)


def list_several(sources: list[Path], options: Options, into_folder: bool) -> JobList:
    """Files and folders, each of which keeps its name within the output folder."""
    output, rank = options.output, options.rank
    if output is not None and not output.is_dir():
        is_file_name = not into_folder and files.format_of_name(output.name)
        if output.exists() or is_file_name:
            raise ValueError(
                f"several inputs need a folder as the output, and {output} is a file's name; if "
                "that is an input too, add a folder at the end"
            )
    names = [Path(os.path.abspath(source)).name for source in sources]
    renamed = iter(
        _output_names(
            [n for n, s in zip(names, sources, strict=True) if not s.is_dir()], options.suffix
        )
    )
    names = [name if s.is_dir() else next(renamed) for name, s in zip(names, sources, strict=True)]
    claims: dict[str, Path] = {}
    listed = []
    for k, (source, name) in enumerate(zip(sources, names, strict=True)):
        target = output and output / name
        if target and (other := claims.setdefault(name.casefold(), source)) is not source:
            raise ValueError(
                f"{other} and {source} would both be written to {target}; give their folders as "
                "the inputs, or denoise them one at a time"
            )
        if source.is_dir():
            listed.append(list_folder(source, replace(options, output=target)))
        elif k % rank.size == rank.number:
            _check_not_input(source, target, options)
            listed.append(JobList(_file_job(source, target, options), 1))
    jobs = chain.from_iterable(own.jobs for own in listed)
    ignored = [name for own in listed for name in own.ignored]
    return JobList(jobs, sum(own.total or 0 for own in listed), ignored)


def _check_not_input(source: Path, target: Path | None, options: Options) -> None:
    if target and source.exists() and _is_same(source, target) and not options.overwrite:
        raise ValueError(f"{target} is the input; choose another output, or use --overwrite")


def _file_job(source: Path, target: Path | None, options: Options) -> Iterator[Job | Result]:
    if target is not None:
        remove_leftovers(find_leftovers(target.parent), [target.name])
    if source.exists() and not source.is_file():
        yield Result(source, target, "failed", error="it is a pipe or a device; save it as a file")
    else:
        yield _job(source, target, options)


def _folder_jobs(
    source: Path, pairs: list[tuple[str, str]], inputs: list[str], options: Options
) -> Iterator[Job | Result]:
    output = options.output
    if output is None:
        yield from (_job(source / name, None, options) for name, _ in pairs)
        return
    output.mkdir(parents=True, exist_ok=True)
    names_by_folder = defaultdict(list)
    for folder, name in (os.path.split(output_name) for _, output_name in pairs):
        names_by_folder[folder].append(name)
    for folder, names in names_by_folder.items():
        remove_leftovers(find_leftovers(output / folder), names)
    # Through links, an output's name can lead to an input, which --overwrite is not meant for.
    is_guarded = options.overwrite and not _is_same(source, output)
    protected = {os.path.realpath(source / name) for name in inputs} if is_guarded else set()
    for name, output_name in pairs:
        target = output / output_name
        if protected and os.path.join(os.path.realpath(target.parent), target.name) in protected:
            error = f"its output {target} is one of the inputs; choose another output folder"
            yield Result(source / name, target, "failed", error=error)
        else:
            yield _job(source / name, target, options)


def _job(source: Path, target: Path | None, options: Options) -> Job | Result:
    try:
        if settled := options.settled(source, target):
            return settled
        extent = files.measure(source, max_pixels=options.max_pixels)
    except (ValueError, OSError, ImportError, MemoryError) as error:
        return Result.failure(source, target, error)
    load = partial(files.read, source, max_pixels=options.max_pixels)
    if target is None:
        return Job(source, target, extent.nbytes, options.volume, load, _as_arrays)
    deliver = partial(save, target=target, format=options.format, overwrite=options.overwrite)
    return Job(source, target, extent.nbytes, options.volume, load, deliver)


def _as_arrays(picture: Picture) -> dict[str, Any]:
    if len(picture.stacks) == 1:
        return {"image": npy.array_of(picture)}
    return {"image": [stack.squeezed() for stack in picture.stacks]}


def _suffix_for(source: Path, target: Path, options: Options) -> str | None:
    """The format in which to write a file whose name the user gave."""
    promised = files.format_of_name(target.name)
    if promised and options.format not in (None, promised):
        raise ValueError(f"{target} is not a name for a {options.suffix} file; leave out --format")
    if not promised and not options.suffix and target.suffix != source.suffix:
        raise ValueError(f"cannot tell a format from {target}; end the name in {files.KNOWN}")
    return promised.suffixes[0] if promised else options.suffix


def _check_folders(source: Path, output: Path, options: Options) -> None:
    if output.exists() and not output.is_dir():
        raise ValueError(f"{output} is a file, but the input is a folder; name an output folder")
    if _is_same(source, output):
        if not options.overwrite or options.suffix:
            raise ValueError(
                f"{output} is the input folder; choose another output folder, or replace the "
                "originals with --overwrite and no --format"
            )
    elif source.resolve().is_relative_to(output.resolve()):
        mirrored_onto_source = source / source.resolve().relative_to(output.resolve())
        if mirrored_onto_source.exists():
            raise ValueError(
                f"the outputs of {mirrored_onto_source} would land among the inputs; "
                "choose another output folder"
            )


def _output_names(names: list[str], suffix: str | None) -> list[str]:
    """The names with a new suffix. Where two would meet, it is added to the old: a.jpg.png."""
    if suffix is None:
        return names
    format = files.format_named(suffix)
    renamed = [n if files.format_of_name(n) is format else _stem(n) + suffix for n in names]
    claims = Counter(name.casefold() for name in renamed)  # many file systems ignore case
    for index, name in enumerate(names):
        if renamed[index] != name and claims[renamed[index].casefold()] > 1:
            name += suffix
            while claims[name.casefold()]:
                name += suffix
            renamed[index] = name
            claims[name.casefold()] += 1
    return renamed


def _stem(name: str) -> str:
    format = files.format_of_name(name)
    suffixes = format.suffixes if format else ()
    return next((name[: -len(end)] for end in suffixes if name.lower().endswith(end)), name)


def _is_same(source: Path, target: Path) -> bool:
    return target.exists() and source.samefile(target)
